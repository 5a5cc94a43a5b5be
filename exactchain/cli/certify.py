"""`exactchain certify`."""

import click

import exactchain as ec
from exactchain.cli import grid, output, shared
from exactchain.core.errors import InputError


@click.command()
@shared.takes("theta", "rtol", "degree", "prove", "vary", "workers", "out", "plot")
@click.option("--method", metavar="NAME", help="The exact method: auto (default), chain or projection.")
@click.option("--tolerance", metavar="X", help="The relative error to allow the approximation.")
@click.option("--metric", metavar="NAME", help="What the verdict is on: aoi (default) or avp.")
def command(request: shared.Request) -> int:
    """Prove how far off the mean-field approximation is.

    With --tolerance it exits 0 only if the verdict is 'within', at every point under --vary.
    """
    if grid.wanted(request):
        return grid.status(grid.run(request, "certify"))
    if request.plot:
        raise InputError("--plot draws the error over a grid; add --vary, or leave it out")
    system = request.system
    request.check_files()
    try:
        certificate = ec.certify(system, **request.options)
    except ec.AccuracyError as error:
        if isinstance(error.result, ec.Certificate):
            _show(error.result, request.json, failure=str(error))
        raise
    _show(certificate, request.json)
    if request.out:
        from exactchain.io import tables

        tables.write_record(certificate.to_dict(), request.out)
    return int(certificate.verdict not in (None, "within"))


def _show(certificate: ec.Certificate, as_json: bool, failure: str | None = None) -> None:
    if as_json:
        output.show_json(certificate.to_dict() | output.unconverged(failure))
        return
    output.show_heading(certificate.exact, failure)
    header = ("metric", "exact", "error", "approx", "approx/exact − 1")
    output.show_table(header, certificate._rows(), certificate.exact.notes)
    output.show(f"\n{certificate.summary}")

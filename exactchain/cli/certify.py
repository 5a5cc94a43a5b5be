"""`exactchain certify`."""

import click

import exactchain as ec
from exactchain.cli import grid, output, shared
from exactchain.core.errors import InputError


@click.command()
@shared.takes("certify", method="The exact method: auto (default), chain or projection.")
def command(given: shared.Arguments) -> int:
    """Prove how far off the mean-field approximation is.

    With --tolerance it exits 0 only if the verdict is 'within', at every point under --vary.
    """
    if grid.wanted(given):
        return grid.status(grid.run(given, "certify"))
    if given.plot:
        raise InputError("`plot` draws the error over a grid", "add `vary`, or leave it out")
    system = given.system
    given.check_files()
    try:
        certificate = ec.certify(system, **given.options)
    except ec.AccuracyError as error:
        if isinstance(error.result, ec.Certificate):
            _show(error.result, given.json, failure=error)
        raise
    _show(certificate, given.json)
    given.save(certificate.to_dict)
    return int(certificate.verdict not in (None, "within"))


def _show(certificate: "ec.Certificate", as_json: bool, failure: ec.AccuracyError | None = None) -> None:
    if as_json:
        output.show_json(certificate.to_dict() | output.unconverged(failure))
        return
    output.show_heading(certificate.exact, failure)
    header = ("metric", "exact", "error", "approx", "approx/exact − 1")
    output.show_table(header, certificate._rows(), certificate.exact.notes)
    output.show(f"\n{certificate.summary}")

"""`exactchain export`."""

import click

import exactchain as ec
from exactchain.cli import output, shared
from exactchain.io.export import destination
from exactchain.model.results import stamped


@click.command()
@click.option(
    "--out", metavar="FILE", help="The file to write: .npz, .mtx, .mat, .drn, .prism, .pm or .graphml."
)
@click.option("--format", metavar="NAME", help="npz, mtx, mat, drn, prism or graphml, for another suffix.")
@click.option("--model", metavar="NAME", help="protocol (default), or paper for the chain as printed.")
@shared.takes()
def command(request: shared.Request) -> None:
    """Write the chain or the protocol for other programs."""
    if request.out is None:
        raise ec.InputError("--out is missing; give the file to write, as in --out chain.npz")
    path, format = destination(request.out, request.options.get("format"))
    ec.export(request.system, path, **request.options)
    if request.json:
        output.show_json(stamped({"system": request.system.to_dict(), "out": str(path), "format": format}))
    else:
        output.show(f"wrote {path}")

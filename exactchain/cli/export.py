"""`exactchain export`."""

import click

import exactchain as ec
from exactchain.cli import output, shared
from exactchain.io.export import destination
from exactchain.model.results import stamped


@click.command()
@shared.takes("export", out="The file to write: .npz, .mtx, .mat, .drn, .prism, .pm or .graphml.")
def command(given: shared.Arguments) -> None:
    """Write the chain or the protocol for other programs."""
    if given.out is None:
        raise ec.InputError("`out` is missing", "give the file to write, as in `out='chain.npz'`")
    path, format = destination(given.out, given.options.get("format"))
    ec.export(given.system, path, **given.options)
    if given.json:
        output.show_json(stamped({"system": given.system.to_dict(), "out": str(path), "format": format}))
    else:
        output.show(f"wrote {path}")

"""`exactchain reproduce`."""

import click

import exactchain as ec
from exactchain.cli import grid, output, shared


@click.command()
@click.argument("figure", metavar="fig4|fig5")
@shared.takes("theta", "workers", "plot")
@click.option(
    "--out", metavar="FOLDER", help="Where the data and pictures go; the current folder by default."
)
@click.option("--quick", is_flag=True, help="A rough figure: few points, short simulations, short searches.")
@click.option("--points", metavar="N", help="The loads on each curve; 25 by default.")
@click.option("--slots", metavar="N", help="For fig4, the slots of each simulation; 1e7 by default.")
@click.option("--starts", metavar="N", help="For fig5, the starts of each search; 12 by default.")
@click.option("--seed", metavar="N", help="The seed of the simulations or searches; 0 by default.")
def command(request: shared.Request) -> int:
    """Redraw a figure of the paper, with its data and the exact curves.

    Any system option replaces the paper's value; --load or --alpha is the end of the horizontal axis.
    """
    from exactchain.io import plots

    request.check_plot()
    found = ec.reproduce(out=request.out or ".", **request.options, **request.system_options)
    files = list(found.files)
    if request.plot:
        files.append(plots.save(found.figure, request.plot))
    if request.json:
        output.show_json(found.to_dict() | {"files": list(map(str, files))})
    else:
        output.show("\n".join(f"wrote {path}" for path in files))
    if failed := [row for row in found.rows if "failure" in row]:
        output.say(
            f"warning: {len(failed)} of the {len(found.rows)} points failed and are left out; "
            f"the first: {failed[0]['failure']}"
        )
    return grid.status(found.rows)

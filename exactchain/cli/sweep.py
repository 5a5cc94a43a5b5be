"""`exactchain sweep`."""

import click

from exactchain.cli import grid, shared
from exactchain.core import numbers, progress
from exactchain.core.errors import InputError


@click.command()
@shared.takes("vary", "theta", "rtol", "degree", "prove", "workers", "out", "plot")
@click.option(
    "--method", metavar="NAME", help="auto (default), chain, projection, approx, paper or simulate."
)
@click.option("--slots", metavar="N", help="The slots of each simulation.")
@click.option("--seed", metavar="N", help="The seed of each simulation; 0 by default.")
@click.option("--metric", metavar="NAME", help="What --plot draws: aoi (default), avp or throughput.")
def command(request: shared.Request) -> int:
    """Solve every point of a grid.

    With --out, points are saved as they finish, and the same command then does only what is missing.
    """
    if (metric := request.options.pop("metric", None)) is not None:
        metric = numbers.choice(metric, "--metric", ("aoi", "avp", "throughput"))
    if metric == "avp" and "theta" not in str([*request.options, request.options.get("vary")]).lower():
        raise InputError("--metric avp needs a threshold; add --theta")
    if metric and not request.plot:
        progress.message("warning: --metric says what --plot draws, and there is no --plot")
    return grid.status(grid.run(request, "solve", metric))

"""`exactchain sweep`."""

import click

from exactchain.cli import grid, shared
from exactchain.core import progress
from exactchain.core.errors import InputError
from exactchain.model import metrics


@click.command()
@shared.takes(
    "sweep",
    method="auto (default), chain, projection, approx, paper or simulate.",
    metric="What --plot draws: aoi (default), avp, throughput, ...",
)
def command(given: shared.Arguments) -> int:
    """Solve every point of a grid.

    With --out, points are saved as they finish, and the same command then does only what is missing.
    """
    if (metric := given.options.pop("metric", None)) is not None:
        metric = metrics.named(metric).name
        needed = metrics.named(metric).keyed_by
        if needed and needed not in str([*given.options, given.options.get("vary")]).lower():
            raise InputError(f"`metric={metric!r}` needs a threshold or a level", f"add `{needed}`")
    if metric and not given.plot:
        progress.message("warning: --metric says what --plot draws, and there is no --plot")
    return grid.status(grid.run(given, "solve", metric))

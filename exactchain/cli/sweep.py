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
    metric="The same as --y.",
)
def command(given: shared.Arguments) -> int:
    """Solve every point of a grid.

    With --out, points are saved as they finish, and the same command then does only what is missing.
    """
    from exactchain.io import columns

    if (metric := given.options.pop("metric", None)) is not None:
        if "y" in given.picture:
            raise InputError("`metric` and `y` set the same thing", "give only one")
        owner, dot, own = str(metric).rpartition(".")
        name = owner + dot + metrics.named(own).name
        columns.check([name], "metric", str([*given.options, given.options.get("vary")]).lower())
        if given.plot:
            given.picture["y"] = name
        else:
            progress.message("warning: --metric says what --plot draws, and there is no --plot")
    return grid.status(grid.run(given, "solve"))

"""`exactchain optimize`."""

from typing import Any

import click

import exactchain as ec
from exactchain.cli import grid, output, shared
from exactchain.core.errors import InputError


@click.command()
@shared.takes("optimize")
def command(given: shared.Arguments) -> int:
    """Search for the best policy, or with --spending the best spending table.

    With --require it exits 1, with the nearest miss, if no policy that it finds meets the requirements.
    --plot draws the age's distribution under it and the baselines; with --vary, the objective over the grid.
    """
    from exactchain.solvers.registry import named

    if grid.wanted(given):
        return grid.status(grid.run(given, "optimize"))
    given.check_files()
    if given.plot and named(given.options.get("method")).only_averages:
        raise InputError(
            "`method='paper'` has no age distribution for `plot`", "add `vary`, or leave one out"
        )
    try:
        optimum = ec.optimize(given.system_options, **given.options)
    except (ec.AccuracyError, ec.InfeasibleError) as error:
        if isinstance(error.result, ec.Optimum):
            _show(error.result, given.json, error)
        raise
    _show(optimum, given.json)
    given.save(optimum.to_dict)
    if given.plot:
        _plot(optimum, given.plot, given.picture)
    return 0


def _show(optimum: "ec.Optimum", as_json: bool, failure: ec.ExactchainError | None = None) -> None:
    if as_json:
        output.show_json(optimum.to_dict() | output.unconverged(failure))
        return
    output.show(f"{output.describe(optimum.system)}\n{output.describe_method(optimum.result)}\n")
    if isinstance(failure, ec.AccuracyError):
        output.show("NOT CONVERGED: the metrics at this policy miss the accuracy asked for.\n")
    output.show(f"{optimum._headline()}\n")
    output.show_table(*optimum._table(), optimum.notes + optimum.result.notes)


def _plot(optimum: "ec.Optimum", path: str, look: dict[str, Any]) -> None:
    from exactchain.io import columns, plots
    from exactchain.solvers.registry import AUTO, METHODS

    ax, theta = plots.blank_axes(), plots.age_thresholds(optimum.result)
    method = AUTO.name if METHODS[optimum.result.method].exact else optimum.result.method
    for name, result in {"optimised": optimum.result, **optimum.baselines}.items():
        if result:
            traced = ec.solve(result.system, method=method, rtol=1e-4, theta=theta)
            plots.plot_age(traced, ax, label=columns.words("policy", name), **look)
    plots.save(ax, path)

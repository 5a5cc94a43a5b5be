"""`exactchain optimize`."""

import click

import exactchain as ec
from exactchain.cli import grid, output, shared
from exactchain.core.errors import InputError


@click.command()
@shared.takes("theta", "method", "rtol", "degree", "prove", "vary", "workers", "out", "plot")
@click.option("--objective", metavar="NAME", help="aoi (default), avp or throughput.")
@click.option("--search", metavar="NAME", help="The model to search on: auto (default), approx or exact.")
@click.option("--optimizer", metavar="NAME", help="l-bfgs-b (default), or nelder-mead as in the paper.")
@click.option("--starts", metavar="N", help="The policies to descend from; 12 by default.")
@click.option("--seed", metavar="N", help="The seed of the starts; 0 by default.")
def command(request: shared.Request) -> int:
    """Search for the best policy, or with --spending the best spending table.

    --plot draws the age's distribution under it and the baselines; with --vary, the objective over the grid.
    """
    if grid.wanted(request):
        return grid.status(grid.run(request, "optimize", None))
    system = request.system
    request.check_files()
    if request.plot and str(request.options.get("method")).lower() == "paper":
        raise InputError("--method paper has no age distribution for --plot; add --vary, or leave one out")
    try:
        optimum = ec.optimize(system, **request.options)
    except ec.AccuracyError as error:
        if isinstance(error.result, ec.Optimum):
            _show(error.result, request.json, str(error))
        raise
    _show(optimum, request.json)
    if request.out:
        from exactchain.io import tables

        tables.write_record(optimum.to_dict(), request.out)
    if request.plot:
        _plot(optimum, request.plot)
    return 0


def _show(optimum: ec.Optimum, as_json: bool, failure: str | None = None) -> None:
    if as_json:
        output.show_json(optimum.to_dict() | output.unconverged(failure))
        return
    output.show(f"{output.describe(optimum.system)}\n{output.describe_method(optimum.result)}\n")
    if failure:
        output.show("NOT CONVERGED: the metrics at this policy miss the accuracy asked for.\n")
    output.show(f"{optimum._headline()}\n")
    output.show_table(*optimum._table(), optimum.notes + optimum.result.notes)


def _plot(optimum: ec.Optimum, path: str) -> None:
    from exactchain.io import plots

    ax, theta = plots.blank_axes(), plots.age_thresholds(optimum.result)
    method = "approx" if optimum.result.method == "approx" else "auto"
    for name, result in {"best found": optimum.result, **optimum.baselines}.items():
        if result:
            plots.plot_age(ec.solve(result.system, method=method, rtol=1e-4, theta=theta), ax, label=name)
    plots.save(ax, path)

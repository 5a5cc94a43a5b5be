"""`exactchain simulate`."""

import dataclasses

import click

import exactchain as ec
from exactchain.cli import output, shared
from exactchain.io import plots

_PLOTTED_SLOTS = 2_000_000
_JSON_FILES = (".json", ".jsonl", ".ndjson")


@click.command()
@click.option("--slots", metavar="N", help="The length of the run, warm-up included; 1e6 by default.")
@click.option("--seed", metavar="N", help="Repeat a run; by default a fresh seed is drawn and printed.")
@click.option("--path", metavar="N", help="Keep one device's age in the last N slots, for --json or --plot.")
@shared.takes("theta", "out", "plot")
def command(request: shared.Request) -> None:
    """Simulate the protocol, with 95% intervals."""
    options = request.options
    request.check_files()
    if request.plot is not None:
        options = {"path": _PLOTTED_SLOTS} | options
    elif "path" in options and not (request.json or (request.out or "").lower().endswith(_JSON_FILES)):
        raise ec.InputError("--path has nowhere to go; add --json or --plot, or save to a .json file")
    result = ec.simulate(request.system, **options)
    shown = result if "path" in request.options else dataclasses.replace(result, path=None)
    output.show_result(shown, request.json)
    if not request.json:
        output.show(
            f"\n{result.slots:,} slots, with {result.stats['warm_up']:,} of warm-up; seed {result.seed}"
        )
    elif not result.reliable:
        output.say(f"warning: {result.notes[0]}")
    if request.out is not None:
        from exactchain.io import tables

        tables.write_record(shown.to_dict(), request.out)
    if request.plot is not None:
        plots.save(plots.plot_path(result), request.plot)

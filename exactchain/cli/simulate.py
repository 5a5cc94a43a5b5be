"""`exactchain simulate`."""

import dataclasses

import click

import exactchain as ec
from exactchain.cli import output, shared
from exactchain.io import plots

_PLOTTED_SLOTS = 2_000_000
_JSON_FILES = (".json", ".jsonl", ".ndjson")


@click.command()
@shared.takes("simulate", seed="Repeat a run; by default a fresh seed is drawn and printed.")
def command(given: shared.Arguments) -> None:
    """Simulate the protocol, with 95% intervals."""
    options = given.options
    given.check_files()
    if given.plot is not None:
        options = {"path": _PLOTTED_SLOTS} | options
    elif "path" in options and not (given.json or (given.out or "").lower().endswith(_JSON_FILES)):
        raise ec.InputError("`path` has nowhere to go", "add --json or `plot`, or save to a .json file")
    result = ec.simulate(given.system, **options)
    shown = result if "path" in given.options else dataclasses.replace(result, path=None)
    output.show_result(shown, given.json)
    if not given.json:
        output.show(
            f"\n{result.slots:,} slots, with {result.stats['warm_up']:,} of warm-up; seed {result.seed}"
        )
    elif not result.reliable:
        output.say(f"warning: {result.notes[0]}")
    given.save(shown.to_dict)
    if given.plot is not None:
        plots.save(plots.plot_path(result, plots.blank_axes(), **given.picture), given.plot)

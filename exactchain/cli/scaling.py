"""`exactchain scaling`."""

import click

import exactchain as ec
from exactchain.cli import grid, output, shared
from exactchain.io import plots


@click.command()
@shared.takes("scaling", max_seconds="Skip a size predicted to take longer; 300 by default.")
def command(given: shared.Arguments) -> int:
    """Measure how the exact chain's cost grows with U and E.

    Without --vary, U doubles up to -U, and E grows to -E if the policy is always or full. Sizes run one at
    a time on one core, unless --workers or --scheduler is given.
    """
    given.check_plot()
    rows = ec.scaling(given.system_options, out=given.out, **given.options)
    if given.json:
        output.show_json(rows.to_dict())
        if failed := sum("failure" in row for row in rows):
            output.say(
                f"warning: {failed} of the {len(rows)} sizes were skipped or failed; their rows say why"
            )
    else:
        output.show_table(*rows._sizes())
        if rows.exponents:
            output.show()
            output.show_table(*rows._laws())
    if given.plot:
        plots.save(plots.scaling_figure(rows, **given.picture), given.plot)
    return grid.status(rows)

"""`exactchain verify`."""

import click

import exactchain as ec
from exactchain.checks.exact import unknowns
from exactchain.checks.exact.report import shortened
from exactchain.cli import output, shared


@click.command()
@shared.takes("verify")
def command(given: shared.Arguments) -> int:
    """Solve a small system exactly, and check the solvers.

    A name in the place of a number, as in --alpha a --eta h, gives a closed form.
    """
    symbols, rest = unknowns.split_symbols(given.system_options)
    system = ec.System.from_options(rest | unknowns.stand_ins(symbols))
    found = ec.verify(system, **symbols, **given.options)
    if given.json:
        output.show_json(found.to_dict())
    else:
        _show(found)
    return 0 if found.ok else 1


def _show(found: ec.Verification) -> None:
    output.show(("sample point: " if found.symbols else "") + output.describe(found.system))
    output.show(f"\naverage AoI = {shortened(found.text)}")
    if found.symbols:
        output.show(f"LaTeX: {shortened(found.latex)}")
        for name, meaning in found.symbols.items():
            output.show(f"  {name}: {meaning}")
    elif found.value is not None:
        output.show(f"            ≈ {found.value:.15g}")
    output.show()
    output.show_table(("check", "outcome", "detail"), found._rows(), found.notes)

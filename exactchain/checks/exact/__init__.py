"""Verifying a small system in exact arithmetic."""

from typing import Any

from exactchain.checks.exact import unknowns
from exactchain.checks.exact.report import Verification
from exactchain.core import numbers
from exactchain.model import request
from exactchain.model.system import System, require_fresh_and_identical


def verify(
    system: System,
    *,
    decoding: str = "auto",
    theta: Any = None,
    theta_per_device: Any = None,
    **system_options: Any,
) -> Verification:
    """The exact average AoI of a small system, with checks on the chain and on the numerical methods.

    `alpha`, `eta`, `load` and `energy_load` may be names or SymPy symbols, which gives a closed form.
    `decoding` makes the decoding probabilities `symbols`, or the `rationals` of their floats. With `auto`
    they are symbols if another symbol is given and the size allows.
    """
    decoding = numbers.choice(decoding, "`decoding`", ("auto", "symbols", "rationals"))
    changes = request.system_changes(system, system_options, verify)
    symbols, changes = unknowns.split_symbols(changes)
    system, parameters, point = unknowns.with_unknowns(system.replace(**changes), symbols)
    require_fresh_and_identical(system)
    thresholds = request.thresholds_in_slots(system, theta, theta_per_device)
    request.require_one_long_run(system)

    from exactchain.checks.exact.work import verification

    return verification(system, parameters, point, decoding, thresholds)

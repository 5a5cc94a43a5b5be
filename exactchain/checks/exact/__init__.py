"""Verifying a small system in exact arithmetic."""

from typing import Any

from exactchain.checks.exact import unknowns
from exactchain.checks.exact.report import Verification
from exactchain.checks.request import read_request
from exactchain.model import numbers, options
from exactchain.model.system import System, require_aperiodic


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
    decoding = numbers.choice(decoding, "--decoding", ("auto", "symbols", "rationals"))
    symbols, rest = unknowns.split_symbols(options.normalised(system_options, options.SYSTEM_KEYS))
    system, thresholds = read_request(system, theta, theta_per_device, rest)
    system, parameters, point = unknowns.with_unknowns(system, symbols)
    require_aperiodic(system)

    from exactchain.checks.exact.work import verification

    return verification(system, parameters, point, decoding, thresholds)

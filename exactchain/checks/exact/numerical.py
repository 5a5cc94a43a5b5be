"""Holding the solvers to the exact chain. This is the only place where the checks call them."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from flint import arb
from scipy import sparse

from exactchain.checks.exact import enclosure
from exactchain.checks.exact.lumped import LumpedChain, Row, State
from exactchain.checks.exact.report import Check
from exactchain.core.errors import AccuracyError, TooLargeError
from exactchain.linalg.rounding import rounded
from exactchain.model.results import Error, Result, format_width
from exactchain.solvers.chain.explicit import build_chain
from exactchain.solvers.methods import solve
from exactchain.solvers.registry import CHAIN, PROJECTION

_METHODS = (CHAIN.name, PROJECTION.name)
_ASSEMBLY_RTOL = 1e-12


def solver_checks(chain: LumpedChain, thresholds: Sequence[float]) -> tuple[list[Check], list[str]]:
    """The checks, and a note for each one that a solver's refusal left out. `chain` is on the doubles."""
    checks, notes = [_assembly(chain)], []
    exact = enclosure.metrics(chain, thresholds)
    for method in _METHODS:
        try:
            result = solve(chain.problem.system, method=method, theta=thresholds)
        except (AccuracyError, TooLargeError) as refusal:
            if not isinstance(refusal, AccuracyError) or refusal.result is None:
                notes.append(f"The method {method} gave no number to check: {refusal}")
                continue
            result = refusal.result
            notes.append(f"The method {method} missed its accuracy, so its best result was checked.")
        checks.append(_within_bounds(method, result, exact))
    return checks, notes


def _assembly(chain: LumpedChain) -> Check:
    built = build_chain(chain.problem.system)
    fail, succeed = _rounded(chain.fail), _rounded(chain.succeed)
    exact = sparse.block_array([[fail, succeed]] * 2, format="csr")
    # An entry of Q is a difference, so it is held to the size of the move that it is a part of.
    allowed = _ASSEMBLY_RTOL * sparse.block_array([[fail + succeed, succeed]] * 2)
    excess = sparse.coo_array(abs(built.Z - exact) - allowed)
    wrong = np.flatnonzero(~(excess.data <= built.pruned + sys.float_info.min))
    if not len(wrong):
        return Check("assembly", True, f"each entry of the solver's Z is the exact one to {_ASSEMBLY_RTOL:g}")
    entry = int(excess.row[wrong[0]]), int(excess.col[wrong[0]])
    found = f"Z{list(entry)} is {float(built.Z[entry])}, but exactly {float(exact[entry])}"
    return Check("assembly", False, f"the solver's {found}")


def _rounded(rows: dict[State, Row]) -> sparse.csr_array:
    place = {state: i for i, state in enumerate(rows)}
    matrix = sparse.dok_array((len(rows), len(rows)))
    for state, row in rows.items():
        for target, chance in row.items():
            matrix[place[state], place[target]] = rounded(chance)
    return matrix.tocsr()


def _within_bounds(method: str, result: Result, exact: enclosure.Metrics) -> Check:
    for key, truth in exact.items():
        if isinstance(key, str):
            label, value, error = key, getattr(result, key), getattr(result.error, key)
        else:
            label, value, error = f"the AVP at θ = {key:.15g}", result.avp[key], result.error.avp[key]
        if not _holds(value, _width(error), truth):
            meant = truth.str(20, radius=False) if isinstance(truth, arb) else truth
            return Check(method, False, f"{label} is {value} ± {_width(error):.3g}, but exactly {meant}")
    error = result.error.average_aoi
    found = f"{result.average_aoi:.15g} ± {format_width(_width(error))} ({error.kind})"
    return Check(method, True, f"{found} holds the exact AoI, and likewise for {len(exact) - 1} more metrics")


def _width(error: Error) -> float:
    """The narrowest that a result claims: an estimate has to hold too."""
    return min((width for width in (error.half_width, error.proven) if width is not None), default=0.0)


def _holds(value: float | None, width: float, truth: Any) -> bool:
    if value is None:
        # A method leaves a metric out only if it is beyond a double.
        return isinstance(truth, arb) and truth > sys.float_info.max
    if math.isnan(value) or math.isnan(width):
        return False
    if not isinstance(truth, arb):
        return value == truth
    with enclosure.precision(256):
        # A comparison of balls is true only if it holds for all their points.
        return width == math.inf or not (math.isinf(value) or abs(truth - value) > width)

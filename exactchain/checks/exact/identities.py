"""The checks that hold exactly, with no tolerance."""

from typing import Any

from exactchain.checks.exact import joint
from exactchain.checks.exact.algebra import Quotient
from exactchain.checks.exact.lumped import LumpedChain, moved
from exactchain.checks.exact.report import Check


def _check(name: str, claim: str, fault: str, place: Any) -> Check:
    return Check(name, place is None, claim if place is None else f"{fault} {place}")


def row_sums(chain: LumpedChain) -> Check:
    totals = {
        state: sum(row.values()) + sum(chain.succeed[state].values()) for state, row in chain.fail.items()
    }
    return _check(
        "row-sums",
        f"each of the {2 * len(totals)} rows of Z sums to 1",
        "the row doesn't sum to 1 at (B, L) =",
        next((state for state, total in totals.items() if total != 1), None),
    )


def stationary(chain: LumpedChain) -> Check:
    failed, refreshed = moved(chain.weights, chain.fail), moved(chain.weights, chain.succeed)
    return _check(
        "stationary",
        "μ = ν ⊗ Multinomial(U − 1, ν) is stationary",
        "a slot changes μ at (B, L) =",
        next((s for s in chain.fail if failed[s] + refreshed[s] != chain.weights.get(s, 0)), None),
    )


def lumping(chain: LumpedChain) -> Check:
    states = chain.problem.system.device.states**chain.problem.system.devices
    return _check(
        "lumping",
        f"the flow-built chain is the exact lumping of all {states:,} joint states",
        "the flow-built chain differs from the joint chain at the state",
        joint.lumping_fault(chain),
    )


def first_step(direct: Quotient, by_moments: Quotient) -> Check:
    ok = direct.equals(by_moments)
    return Check("first-step", ok, f"1 + E[Y²]/(2E[Y]) {'equals' if ok else 'differs from'} ½ + μ·N·1")

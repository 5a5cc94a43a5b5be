"""The steps of a verification, in order."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import sympy

from exactchain.checks.exact import algebra, identities, lumped, numerical, size
from exactchain.checks.exact import problem as problems
from exactchain.checks.exact.report import Check, Verification
from exactchain.checks.exact.unknowns import Unknown
from exactchain.core import progress
from exactchain.core.errors import AccuracyError
from exactchain.model.system import System, never_refreshes

_LARGEST_OWN_THRESHOLD = 1000


def verification(
    system: System,
    parameters: Mapping[str, Unknown],
    point: Mapping[Any, Fraction],
    decoding: str,
    thresholds: Sequence[float],
) -> Verification:
    in_symbols = decoding == "symbols" or (
        decoding == "auto" and bool(point) and size.fits(system, len(point), True)
    )
    size.require_fit(system, len(point), in_symbols and system.channel.name != "collision")
    written = problems.written(system)
    slots = problems.decoding_symbols(written) if in_symbols else {}

    with progress.task("Verifying"):
        chain = sample = lumped.build(written)
        _require_range(sample)
        if point or slots:
            chain = lumped.build(problems.symbolic(written, parameters, slots))
        checks = [identities.row_sums(chain), identities.stationary(chain), identities.lumping(chain)]
        age, agreement = _average_aoi(chain)
        checks += agreement
        at_sample = age if chain is sample else _average_aoi(sample)[0]
        if chain is not sample:
            values = {symbol: algebra.rational(value) for symbol, value in point.items()}
            values |= {symbol: written.decoding[slot] for symbol, slot in slots.items()}
            checks.append(_closed_form(algebra.value_at(age, values) == at_sample))
        value = float(at_sample)
        thresholds = thresholds or [math.ceil(min(value, _LARGEST_OWN_THRESHOLD))]
        held, refusals = numerical.solver_checks(lumped.build(problems.doubles(written)), thresholds)
        used = {symbol: slot for symbol, slot in slots.items() if symbol in age.free_symbols}
        text, latex = algebra.printed(age, {symbol: _latex_name(symbol, *used[symbol]) for symbol in used})

    return Verification(
        system,
        age,
        text,
        latex,
        value if value < math.inf or at_sample is sympy.oo else None,
        "symbols" if slots else "rationals",
        _meanings(parameters, used),
        (*checks, *held),
        (*_notes(system, point, bool(slots), age), *refusals),
    )


def _require_range(chain: lumped.LumpedChain) -> None:
    system = chain.problem.system
    if chain.refresh_rate.top == 0 and not system.channel._custom and not never_refreshes(system):
        raise AccuracyError(
            "the age is finite but out of range: every decoding probability underflows a double",
            advice="lower `noise_db` or `rate`",
        )


def _average_aoi(chain: lumped.LumpedChain) -> tuple[sympy.Expr, list[Check]]:
    if chain.refresh_rate.top == 0:
        return sympy.oo, []
    direct, by_moments = chain.average_aoi()
    return chain.problem.field.expression(direct), [identities.first_step(direct, by_moments)]


def _closed_form(ok: bool) -> Check:
    outcome = "equals" if ok else "differs from"
    return Check("closed-form", ok, f"at the sample point the closed form {outcome} a solve in rationals")


def _latex_name(symbol: sympy.Symbol, energy: int, m: tuple[int, ...]) -> str:
    against = ",".join(map(str, problems.interferers(m)))
    return "w" if symbol.name == "w" else f"w_{{{energy}{'|' if against else ''}{against}}}"


def _meanings(parameters: Mapping[str, Unknown], slots: Mapping[Any, problems.Slot]) -> dict[str, str]:
    meanings: dict[str, list[str]] = {}
    for name, (symbol, divisor) in parameters.items():
        meanings.setdefault(symbol.name, []).append(name if divisor == 1 else f"U·{name}")
    for symbol, (energy, m) in slots.items():
        against = ", ".join(map(str, problems.interferers(m)))
        company = f"against energies {against}" if against else "alone"
        meanings[symbol.name] = [f"the probability of decoding a packet of energy {energy} {company}"]
    return {name: " and ".join(parts) for name, parts in meanings.items()}


def _notes(system: System, point: Mapping[Any, Fraction], in_symbols: bool, age: sympy.Expr) -> list[str]:
    if system.channel.name == "collision":
        notes = ["On the collision channel the decoding probabilities are exactly 0 and 1."]
    else:
        notes = [
            f"Decoding probabilities enter as {'symbols' if in_symbols else 'the rationals of their floats'}."
        ]
    if point or in_symbols:
        values = [f"{symbol.name} = {value}" for symbol, value in point.items()]
        values += ["the channel's own decoding probabilities"] * in_symbols
        notes.append(f"The numerical methods were checked at one sample point: {', '.join(values)}.")
    if point:
        notes.append("The closed form is for α and η strictly between 0 and 1.")
    if age is sympy.oo:
        notes.append("In the long run no packet is decoded, so there is no period for a first-step check.")
    return notes

"""The paper's approximation, in which the others' profile is drawn afresh in every slot.

It is the chain of one tagged device with Q = Σ_b (1 − w̄_b)·A_b. docs/bounds.md bounds its computed values.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from exactchain.core.errors import TooLargeError
from exactchain.core.limits import SMALLEST_RATE
from exactchain.linalg import rounding
from exactchain.linalg.elimination import as_rational, wide_floats
from exactchain.linalg.reduction import Reduced
from exactchain.linalg.rounding import SLACK, TINY, UNIT, Floats, gamma
from exactchain.model.system import System
from exactchain.problem import Decoder, DeviceChain, Group, Problem, ages, compile_system
from exactchain.problem.mixing import mixing
from exactchain.problem.senders import Kind, list_senders
from exactchain.solvers.positive import positive_tails
from exactchain.solvers.solution import Figure, Request, Solution
from exactchain.solvers.tails import Figures, Tails

NOTE = "This is the paper's mean-field approximation, not the protocol; certify says how far apart they are."


def solve_mean_field(problem: Problem, request: Request, proofs: bool = False) -> Solution:
    """Its errors are against the mean field's own true values. Without `proofs` the tails have estimates."""
    device, found = problem.tagged, problem.delivery(problem.tolerance(request.rtol, proofs=False))
    rate, means, error = found.rate(device.sending), found.means, found.error + gamma(8)
    with np.errstate(all="ignore"):
        # The true w̄ lies between the last two, and every metric is monotone in it.
        missing = SLACK * (rate.lost + TINY) / (device.sending + math.ulp(0))
        delivery, *ends = (
            _by_energy(device, w) for w in (means, means * (1 - error) - TINY, means * (1 + error) + missing)
        )
        wait = _wait(device, delivery)
        proven = max(abs(_wait(device, w) - wait) for w in ends) + gamma(4) * wait
        figure = Figure(wait, float(np.fmin(SLACK * proven, math.inf)), gamma(device.size + 16) * wait)
        if not request.has_tails:
            return Solution("approx", figure, rate, None, (NOTE,))
        tails = Tails(_reduced(device, delivery, error), request.thresholds, request.length)
        avp, law = tails.figures(mixing([Group(1, device)]) if proofs else None, rate.lost)
        if ((avp.proven if proofs else avp.estimate) > 1e-12 * avp.values).any():
            avp = avp.or_surer(_by_positive_powers(device, delivery, ends, request))
    return Solution("approx", figure, rate, (avp, law), (NOTE,))


def _by_energy(device: DeviceChain, means: Floats) -> Floats:
    """w̄_b at index b, from its values at the energies that are used."""
    delivery = np.zeros(max(device.chances) + 1)
    delivery[device.energies] = np.clip(means, 0, 1)
    return delivery


def _recurrent(device: DeviceChain, delivery: Floats) -> tuple[Floats, Floats, Floats]:
    """ν, Q and S, the likeliest state first."""
    states, moves = np.argsort(-device.law, kind="stable"), device.stack(range(len(delivery)))
    failure, refresh = np.tensordot([1 - delivery, delivery], moves, 1)[:, states][:, :, states]
    return device.law[states], failure, refresh


def _wait(device: DeviceChain, delivery: Floats) -> float:
    """ν·N·1 for exactly this w̄."""
    missed = [1 - as_rational(w) for w in delivery.tolist()]
    failure = {key: chance * missed[key[0]] for key, chance in device.moves.items()}
    with wide_floats():
        return float(sum(device.visits(device.wide_law, failure))) if delivery.any() else math.inf


def _reduced(device: DeviceChain, delivery: Floats, error: float) -> Reduced:
    """I − Q in the basis of 1 and of e_j − ν_j·1 for each state j but the likeliest, so that the refresh
    rate has an entry to itself. `error` is the relative one of w̄.
    """
    law, failure, refresh = _recurrent(device, delivery)
    moving = failure + refresh
    np.fill_diagonal(moving, 0)
    leaving = np.diag(moving.sum(axis=1))

    def in_basis(matrix: Floats, refresh: Floats, sign: int) -> Floats:
        """For `matrix` + `refresh`, where `matrix` is I − P1. With sign 1 and |I − P1|, its majorant."""
        rates = refresh.sum(axis=1)
        images = matrix + refresh + sign * np.outer(rates, law)
        means = law @ refresh + sign * (law @ rates) * law
        images[:, 0], means[0] = rates, law @ rates
        return np.vstack([means, images[1:] + sign * images[0]])

    majorant = in_basis(leaving + moving, refresh, 1)
    errors = gamma(len(delivery) + 2 * len(law) + 12) * majorant + TINY
    errors += SLACK * error * in_basis(np.zeros_like(moving), refresh, 1)
    norms = np.concatenate([[1], 2 * law[1:] + TINY])
    return Reduced(in_basis(leaving - moving, refresh, -1), norms @ errors, UNIT * majorant)


def _by_positive_powers(
    device: DeviceChain, delivery: Floats, ends: list[Floats], request: Request
) -> Figures:
    """The AVP from powers of Q, with a bound that holds for every w̄ between the `ends`."""
    found, *outer = (
        positive_tails(failure, law, gamma(len(delivery) + 3), request.thresholds)
        for law, failure, _ in (_recurrent(device, w) for w in (delivery, *ends))
    )
    proven = SLACK * np.max([np.abs(end.values - found.values) + end.proven for end in outer], axis=0)
    return Figures(found.values, found.proven, proven)


@dataclass(frozen=True, eq=False)
class PhaseType:
    """The inter-refresh time under the approximation: P(Y = y) = start·T^(y−1)·t0."""

    T: Floats
    t0: Floats
    start: Floats
    """The law of the device's state after a refresh; NaN if there is never one."""


def phase_type(system: System, delivery: Floats) -> PhaseType:
    """From the mean delivery probability at each energy, with 0 for energy 0."""
    moves = system.device.moves
    refresh = np.tensordot(delivery, moves, 1)
    arrivals = system.device.stationary @ refresh
    start = arrivals / arrivals.sum() if arrivals.any() else np.full(len(arrivals), math.nan)
    return PhaseType(np.tensordot(1 - delivery, moves, 1), refresh.sum(axis=1), start)


def quick_metric(system: System, objective: str, theta: float | None = None) -> float:
    """The approximation's "aoi", "avp" or "throughput" with no error figures, for searches.

    An age that is finite but out of range is NaN, since inf means that no packet is ever decoded.
    """
    (problem,) = compile_system(system)
    device, sending = problem.tagged, not problem.undecodable
    means = _quick_means(problem) if sending else np.zeros(0)
    rate = float(means @ device.sending) if sending else 0.0
    if objective == "throughput":
        return system.devices * rate
    if rate < SMALLEST_RATE:
        return 1.0 if objective == "avp" else math.nan if sending else math.inf
    delivery = _by_energy(device, means)
    if objective == "aoi":
        return ages.average_age(_wait(device, delivery))
    steps, fraction = divmod(float(ages.steps_to([theta or 0])[0]), 1)
    law, failure, refresh = _recurrent(device, delivery)
    with np.errstate(all="ignore"):
        alive = law @ np.linalg.matrix_power(failure, int(steps))
        return float(np.fmin(alive @ (1 - fraction * refresh.sum(axis=1)), 1))


def _quick_means(problem: Problem) -> Floats:
    """Searches change the policy alone, so one table of outcomes serves them all where it is small."""
    others, device = problem.class_size - 1, problem.tagged
    silence = device.chances.get(0, 0)
    if others and silence and not problem.decoder.factors([1], [1]):
        most = 2.0 ** math.ceil(math.log2(max(device.stack(device.energies).sum(axis=(0, 2)).max(), 1e-300)))
        if table := _shared_outcomes(problem.decoder, others, most):
            counts, ways, decoded, lost = table
            logs = np.full(problem.decoder.max_energy, -1e4)
            columns = [energy - 1 for energy in device.energies]
            logs[columns] = [rounding.log(device.chances[energy] / silence) for energy in device.energies]
            means = (np.exp(ways + counts @ logs + others * rounding.log(silence)) @ decoded)[columns]
            if lost <= 1e-11 * np.average(means, weights=np.exp(logs[columns] - logs.max())):
                return means
    return problem.delivery(1e-11).means


@lru_cache(maxsize=32)
def _shared_outcomes(
    decoder: Decoder, others: int, most: float
) -> tuple[Floats, Floats, Floats, float] | None:
    """Counts, the logarithm of their multinomial coefficients, w, and what is left out."""
    energies = range(1, decoder.max_energy + 1)
    kinds = [Kind(energy, Fraction(most)) for energy in energies]
    try:
        found = list_senders(decoder, energies, kinds, [others], 1e-17, most=60_000)
    except TooLargeError:
        return None
    if not 0 < found.probability.min(initial=1) <= found.probability.max(initial=1) < math.inf:
        return None
    ways = np.log(found.probability) - found.counts.sum(axis=1) * math.log(most)
    return found.counts.astype(float), ways, found.decoded, found.lost

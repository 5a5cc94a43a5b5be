"""The paper's approximation, in which the others' profile is drawn afresh in every slot: degree 0."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from exactchain.core.errors import TooLargeError
from exactchain.core.limits import SMALLEST_RATE
from exactchain.linalg import rounding
from exactchain.linalg.rounding import Floats
from exactchain.model.channels import Channel
from exactchain.model.devices import Harvester, rounded
from exactchain.model.system import System, never_refreshes
from exactchain.problem.senders import Kind, list_senders, sending_energies, stationary_senders
from exactchain.solvers.positive import positive_tails
from exactchain.solvers.projection.basis import Basis
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.projection.solver import Degree
from exactchain.solvers.solution import Figure, Request, Solution

NOTE = "This is the paper's mean-field approximation, not the protocol; certify says how far apart they are."


def solve_mean_field(setting: Setting, request: Request) -> Solution:
    solved = Degree(setting, 0)
    tails = solved.tails(request, proofs=False) if request.has_tails else None
    if tails and (tails[0].estimate > 1e-10 * tails[0].values).any():
        device, delivery = setting.system.device, np.zeros(setting.system.device.max_energy + 1)
        delivery[setting.basis.energies] = np.minimum(setting.senders.means, 1)
        matrix, error = phase_type(setting.system, delivery).T, setting.rate.error / setting.rate.value
        avp = positive_tails(matrix, device.stationary, error, request.thresholds)
        tails = tails[0].or_surer(avp), tails[1]
    return Solution("approx", Figure(solved.wait, math.inf, solved.noise), setting.rate, tails, (NOTE,))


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
    """The approximation's "aoi", "avp" or "throughput" with no error figures, for searches."""
    sending = {} if never_refreshes(system) else sending_energies(system)
    means = _quick_means(system, sending) if sending else np.zeros(0)
    rate = float(means @ [rounded(chance) for chance in sending.values()])
    if objective == "throughput":
        return system.devices * rate
    if rate < SMALLEST_RATE:
        return math.inf if objective == "aoi" else 1.0
    if objective == "aoi":
        basis = Basis(system.device)
        matrix = np.tensordot(means, basis.sends[0], 1) - basis.generator[0]
        return 0.5 + 1 / float(matrix[0, 0] - matrix[0, 1:] @ np.linalg.solve(matrix[1:, 1:], matrix[1:, 0]))
    delivery = np.zeros(system.device.max_energy + 1)
    delivery[list(sending)] = means
    steps, fraction = divmod(max(theta or 0, 1) - 1, 1)
    model = phase_type(system, delivery)
    with np.errstate(all="ignore"):
        alive = system.device.stationary @ np.linalg.matrix_power(model.T, int(steps))
        return float(np.fmin(alive @ (1 - fraction * model.t0), 1))


def _quick_means(system: System, sending: dict[int, object]) -> Floats:
    """Searches change the policy alone, so one table of outcomes serves them all where it is small."""
    others, device = system.devices - 1, system.device
    silence = device._exact_actions.get(0, 0)
    if others and silence and not system.channel._solitary:
        most = 2.0 ** math.ceil(math.log2(max(getattr(device, "alpha", 1), 1e-300)))
        if table := _shared_outcomes(system.channel, system.devices, device.max_energy, most):
            counts, ways, decoded, lost = table
            logs = np.full(device.max_energy, -1e4)
            columns = [energy - 1 for energy in sending]
            logs[columns] = [rounding.log(chance / silence) for chance in sending.values()]
            means = (np.exp(ways + counts @ logs + others * rounding.log(silence)) @ decoded)[columns]
            if lost <= 1e-11 * np.average(means, weights=np.exp(logs[columns] - logs.max())):
                return means
    return stationary_senders(system, 1e-11).means


@lru_cache(maxsize=8)
def _shared_outcomes(
    channel: Channel, devices: int, capacity: int, most: float
) -> tuple[Floats, Floats, Floats, float] | None:
    """Counts, the logarithm of their multinomial coefficients, w, and what is left out."""
    energies = range(1, capacity + 1)
    system = System(devices, Harvester(capacity, 1, 1), channel)
    kinds = [Kind(energy, Fraction(most)) for energy in energies]
    try:
        found = list_senders(system, energies, kinds, [devices - 1], 1e-17, most=60_000)
    except TooLargeError:
        return None
    if not 0 < found.probability.min(initial=1) <= found.probability.max(initial=1) < math.inf:
        return None
    ways = np.log(found.probability) - found.counts.sum(axis=1) * math.log(most)
    return found.counts.astype(float), ways, found.decoded, found.lost

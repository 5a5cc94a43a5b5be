"""Named systems, shared by the tests, the docs and the benchmarks."""

from typing import Any

import numpy as np

from exactchain.core import labelled, limits, numbers
from exactchain.model.devices import MarkovDevice, harvester_transitions
from exactchain.model.system import System
from exactchain.model.tables import policy as read_policy

__all__ = ["classical_aloha", "fig4", "fig5", "timer", "weather"]


def fig4(**changes: Any) -> System:
    """The paper's Fig. 4 at load 2: 30 devices with two-unit batteries. Any option can be changed."""
    return System.from_options({"devices": 30, "capacity": 2, "load": 2, "eta": "0.05"}, **changes)


def fig5(**changes: Any) -> System:
    """The paper's Fig. 5 at load 2.1: 1000 devices with eight-unit batteries. Any option can be changed."""
    return System.from_options({"devices": 1000, "capacity": 8, "load": "2.1", "eta": "0.005"}, **changes)


def _exact(value: Any, name: str) -> Any:
    return numbers.as_written(numbers.probability(value, name))


def classical_aloha(devices: int = 10, p: Any = None, channel: Any = "collision") -> System:
    """Devices with no battery, which send in each slot with probability `p`; 1/U by default."""
    send = _exact(f"1/{numbers.whole(devices, 'devices', 1, limits.DEVICES)}" if p is None else p, "p")
    return System(devices, MarkovDevice([[[1 - send]], [[send]]]), channel)


def weather(
    devices: int = 5,
    capacity: int = 2,
    alpha: Any = 0.2,
    eta: Any = (0.3, 0.02),
    change: Any = (0.05, 0.1),
    policy: Any = "always",
    channel: Any = "collision",
) -> System:
    """The paper's device, each under its own sky. `eta` is the harvest and `change` the probability that
    the weather turns, in sun and in cloud. State 2·b is level b in sun, and 2·b + 1 the same in cloud.

    The skies are independent, so this is not one weather over all the devices.
    """
    capacity = numbers.whole(capacity, "capacity", 1, 60)
    shares = [numbers.as_written(share) for share in read_policy(policy, capacity)]
    moves = np.zeros((capacity + 1, 2 * capacity + 2, 2 * capacity + 2), object)
    for sky, (harvest, turn) in enumerate(zip(_pair(eta, "eta"), _pair(change, "change"), strict=True)):
        battery = harvester_transitions(_exact(alpha, "alpha"), harvest, shares)
        for (energy, level, target), chance in battery.items():
            moves[energy, 2 * level + sky, 2 * target + sky] = chance * (1 - turn)
            moves[energy, 2 * level + sky, 2 * target + 1 - sky] = chance * turn
    return System(devices, MarkovDevice(moves), channel)


def _pair(value: Any, name: str) -> list[Any]:
    items = numbers.entries(labelled.in_order(value, name, ("sun", "cloud")), name, 2)
    return [_exact(item, name) for item in (items if len(items) == 2 else items * 2 or [None])]


def timer(devices: int = 5, wait: int = 3, p: Any = 0.3, channel: Any = "collision") -> System:
    """Devices that send with probability `p` and then stay silent for `wait` slots. The state counts the
    slots that are left to wait.

    This is not threshold ALOHA, whose devices wait after a success, and so need feedback.
    """
    wait = numbers.whole(wait, "wait", 0, limits.DEVICE_STATES - 1)
    send = _exact(p, "p")
    moves = np.zeros((2, wait + 1, wait + 1), object)
    moves[0, 0, 0], moves[1, 0, wait] = 1 - send, send
    moves[0, np.arange(1, wait + 1), np.arange(wait)] = 1
    return System(devices, MarkovDevice(moves), channel)

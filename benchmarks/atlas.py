"""A seeded sample of the paper's model, over the ranges that its field plots."""

import math
import random

import exactchain as ec

DEVICES = [5, 10, 20, 30, 50, 100, 200, 500, 1000, 10_000, 1_000_000]
CAPACITIES = [1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 32, 50]
CHANNELS = ["capture", "capture", "capture-no-sic", "no-capture", "collision"]


def _draw(rng):
    def per_device(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high))) / devices

    devices, capacity = rng.choice(DEVICES), rng.choice(CAPACITIES)
    eta = min(per_device(0.3, 3 * capacity + 10), 0.95)
    alpha = rng.choice([1.0] + 4 * [min(per_device(0.2, 10), 1.0)])
    threshold, levels = rng.randint(1, capacity), range(1, capacity + 1)
    policies = [[float(level >= first) for level in levels] for first in (1, capacity, threshold)]
    policies.append([level / capacity for level in levels])
    policies.append([rng.choice([0.0, 1.0, rng.random()]) for _ in levels[1:]] + [1.0])
    return ec.System.from_options(
        devices=devices,
        capacity=capacity,
        alpha=float(f"{alpha:.3g}"),
        eta=float(f"{eta:.3g}"),
        policy=[round(chance, 3) for chance in rng.choice(policies)],
        channel=rng.choice(CHANNELS),
        noise_db=rng.choice([-20, -25, -30]),
    )


def sample(seed, count=100):
    """Their AVP is asked for at `theta_per_device=10`."""
    rng = random.Random(seed)
    return [_draw(rng) for _ in range(count)]

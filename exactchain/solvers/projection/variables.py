"""The variables of the projection's polynomials: one for each mode of each group of other devices."""

import math
from dataclasses import dataclass

import numpy as np

from exactchain.linalg.rounding import Indices
from exactchain.problem import Problem


@dataclass(frozen=True, eq=False)
class Variables:
    group: Indices
    """That of each variable."""
    devices: Indices
    """Those of each group, which limit a monomial's degree in that group's variables."""

    def __len__(self) -> int:
        return len(self.group)

    def count(self, degree: int) -> int:
        """How many monomials have this degree or less."""
        by_degree = [1] + [0] * degree
        for group, devices in enumerate(self.devices.tolist()):
            modes = int(np.sum(self.group == group))
            own = [math.comb(modes + d - 1, d) if d else 1 for d in range(min(degree, devices) + 1)]
            by_degree = [
                sum(ways * by_degree[total - d] for d, ways in enumerate(own[: total + 1]))
                for total in range(degree + 1)
            ]
        return sum(by_degree)


def variables_of(problem: Problem) -> Variables:
    modes, devices = [g.device.size - 1 for g in problem.others], [g.devices for g in problem.others]
    return Variables(np.repeat(np.arange(len(modes)), modes), np.array(devices, np.int64))

"""The tail from powers of the assembled Q, for when a reduced model proves it only loosely."""

import math

import numpy as np

from exactchain.linalg.rounding import gamma
from exactchain.problem import Problem
from exactchain.solvers import costs, positive_tail
from exactchain.solvers.chain import cost
from exactchain.solvers.tails import Tail


def seconds(problem: Problem, latest: float) -> float:
    """What `tail` would cost, with reading it up to the time `latest`."""
    if (flows := cost.flows(problem)) > costs.DIRECT / costs.FLOW:
        return math.inf
    size, blocks = problem.states // 2, 1 + (problem.measures.survival.unread is not None)
    entries = min(flows, (size // problem.tagged.size) ** 2) * len(problem.tagged.moves)
    return flows * costs.FLOW + positive_tail.seconds(blocks * size, blocks**2 * entries, latest)


def tail(problem: Problem) -> Tail:
    from scipy.sparse import block_array

    from exactchain.solvers.chain.assembly import Assembly
    from exactchain.solvers.chain.profiles import profile_law

    assembly = Assembly(problem, cutoff=0)
    law = np.outer(problem.tagged.law, profile_law(problem.others, assembly.profiles)).ravel()
    failure, unread, reading = (step and assembly.matrix(step) for step in problem.measures.survival)
    if unread is not None:
        failure = block_array([[unread, reading], [None, failure]], format="csr")
        law = np.append(law, 0 * law)
    error = assembly.error + gamma(assembly.profiles.weight_roundings)  # docs/bounds.md section 3.5
    return positive_tail.PositiveTail(failure, law, error)

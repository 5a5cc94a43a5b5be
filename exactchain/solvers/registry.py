"""The methods that users name. Elsewhere a method is asked for its properties, never compared by name."""

from collections.abc import Callable
from dataclasses import dataclass

from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.model.system import System
from exactchain.solvers.chain.explicit import require_paper_device
from exactchain.solvers.chain.paper import PaperChain
from exactchain.solvers.chain.solver import ChainSolver
from exactchain.solvers.interface import Solver
from exactchain.solvers.mean_field import MeanField
from exactchain.solvers.projection.solver import ProjectionSolver


@dataclass(frozen=True)
class Method:
    name: str
    rounds: type[Solver] | None = None
    """Its solver that works in rounds of growing size, and that takes `degree`."""
    direct: type[Solver] | None = None
    """Its solver that needs one attempt."""
    tail_only: type[Solver] | None = None
    """A solver in rounds that gives no averages here, but may give the tail."""
    exact: bool = True
    """Whether it solves the protocol itself, and so has error figures."""
    only_averages: bool = False
    """Whether it defines no more than the average AoI and the moments of the inter-refresh time."""
    all_states: bool = False
    """Whether its model has the device's transient states too."""
    require: Callable[[System], None] | None = None
    """Refuses the systems for which its model is undefined."""

    @property
    def solvers(self) -> list[type[Solver]]:
        return [solver for solver in (self.rounds, self.direct) if solver]

    @property
    def lacks(self) -> tuple[str, ...]:
        """The options of `solve` that mean nothing to it."""
        return ("degree",) * (not self.rounds) + ("prove",) * (not self.exact)


AUTO = Method("auto", ProjectionSolver, ChainSolver)
CHAIN = Method(ChainSolver.name, direct=ChainSolver, tail_only=ProjectionSolver)
PROJECTION = Method(ProjectionSolver.name, ProjectionSolver)
APPROX = Method(MeanField.name, direct=MeanField, exact=False)
PAPER = Method(
    PaperChain.name,
    direct=PaperChain,
    exact=False,
    only_averages=True,
    all_states=True,
    require=require_paper_device,
)
METHODS = {method.name: method for method in (AUTO, CHAIN, PROJECTION, APPROX, PAPER)}
SIMULATE = "simulate"
"""What a sweep's `method` may be as well."""


def named(name: object = None) -> Method:
    """The method that a user means by `name`."""
    if isinstance(name, str) and name == SIMULATE:
        raise InputError("`method='simulate'` is for sweep", "for one system, use the simulate command")
    return AUTO if name is None else METHODS[numbers.choice(name, "`method`", METHODS)]

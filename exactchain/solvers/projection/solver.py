"""One degree of the projection, solved, with a proven bound."""

import math
from collections.abc import Iterator

import numpy as np

from exactchain.linalg.reduction import Reduced, arnoldi
from exactchain.linalg.rounding import SLACK, UNIT, Floats, gamma, norm
from exactchain.solvers.interface import Request
from exactchain.solvers.projection.leak import Leak
from exactchain.solvers.projection.operator import Projection
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.reduced_tail import ReducedTail, converged
from exactchain.solvers.tails import Tail

_NO_REDUCTION_UP_TO = 100


class Degree:
    """One degree, solved. With x and y the solutions for I − Q and its adjoint, and any N,
    μ·N·1 = <1, x> + <y, 1 − (I − Q)x> + <1 − (I − Q*)y, N·(1 − (I − Q)x)>.
    """

    def __init__(self, setting: Setting, degree: int) -> None:
        self.setting = setting
        with np.errstate(all="ignore"):
            self.projection = projection = Projection(setting, degree)
            self.leaks = Leak(projection, False), Leak(projection, True)
            self.shapes = x, y = projection.shape(), projection.shape(adjoint=True)
            image = projection.product(x)
            self.wait = float(np.divide(1, y @ image))
            error = np.abs(y) @ (projection.errors(x, False) + gamma(projection.size + 2) * np.abs(image))
            self.rounding = abs(self.wait) * float(abs(self.wait) * error + gamma(2))

    @property
    def noise(self) -> float:
        """What rounding is likely to have cost. Errors that `rounding` adds up mostly cancel."""
        return self.rounding * min(32 * UNIT / self.projection.rounding, 1)

    def defects(self) -> tuple[float, float]:
        """The product of the two residuals' norms: as computed within these degrees, and a bound on it."""
        projection, computed, bound = self.projection, 1.0, SLACK
        with np.errstate(all="ignore"):
            for adjoint, shape in enumerate(self.shapes):
                image = self.wait * (projection.product.T if adjoint else projection.product)(shape)
                inside = norm(projection.one - image)
                rounding = gamma(2) * norm(image) + self.wait * norm(projection.errors(shape, bool(adjoint)))
                computed *= inside
                bound *= math.hypot(inside + rounding, self.wait * self.leaks[adjoint](shape[None])[0])
        return (float(computed), float(bound)) if bound >= 0 else (math.inf, math.inf)

    def tail(self, request: Request, proofs: bool = True) -> Tail:
        with np.errstate(all="ignore"):
            model = converged(self._models(False), request, self.wait)
            if not proofs:
                return ReducedTail(model)
            dual = next(self._models(True)) if model.leak else None
            return ReducedTail(model, self.setting.mixing, self.setting.rate.lost, dual)

    def _models(self, adjoint: bool) -> Iterator[Reduced]:
        projection = self.projection
        product = projection.product.T if adjoint else projection.product
        leak = self.leaks[adjoint] if not projection.complete else None
        if projection.size <= _NO_REDUCTION_UP_TO or projection.degree == 0:
            units = np.eye(projection.size)
            errors = projection.errors(units, adjoint).T
            yield Reduced(product(units).T, norm(errors, 0), errors * (UNIT / projection.rounding), leak)
            return

        def apply(vector: Floats) -> tuple[Floats, float, float]:
            image = product(vector)
            return image, image[0], norm(projection.errors(vector, adjoint))

        one = projection.one
        yield from arnoldi(one, apply(one), apply, np.ones(len(one)), 400, leak=leak)

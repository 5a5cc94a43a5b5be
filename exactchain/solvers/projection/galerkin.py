"""A problem's paths, solved from both ends within one set of monomials."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from exactchain.linalg.enclosure import MAJORANT, VALUE
from exactchain.linalg.rounding import TINY, UNIT, Floats, gamma
from exactchain.problem import Path, Step
from exactchain.solvers.projection.monomials import Monomials
from exactchain.solvers.projection.operator import Operator
from exactchain.solvers.projection.resolvent import Resolvent
from exactchain.solvers.projection.setting import Setting


class Link:
    """A function carried through one step, or through its adjoint, with the residual within the set."""

    def __init__(self, galerkin: "Galerkin", step: Step, adjoint: bool, source: Floats) -> None:
        self.step, self.adjoint, self.source = step, adjoint, source
        self.argument = galerkin.resolvent(step)(source, adjoint) if step.repeated else source
        """What the operator is applied to."""
        operators = galerkin.operators(step, adjoint)
        image = operators[VALUE](self.argument)
        self.result, self.residual = (self.argument, source - image) if step.repeated else (image, 0 * image)
        self.errors = galerkin.errors(operators, self.argument, image) + UNIT * np.abs(self.residual)


class PathValue(NamedTuple):
    value: float
    rounding: float
    """A bound on it."""
    noise: float
    """What rounding is likely to have cost."""


class Galerkin:
    def __init__(self, setting: Setting, terms: Monomials, leak: float = 0) -> None:
        """The solves need only be far closer than the `leak` that is expected of the set."""
        self.setting, self.terms = setting, terms
        self.reduction = max(min(setting.rtol / 1000, 1e-9), min(leak / 1e4, 1e-7), 1e-14)
        self.transfers = setting.others.transfers(terms, terms)
        self.one = np.zeros((terms.size, setting.problem.tagged.size))
        self.one[0, 0] = 1
        self._resolvents: dict[Step, Resolvent] = {}
        self.links: dict[tuple[object, ...], Link] = {}
        """By the end of a path that they lead from, since paths share those."""

    def operators(self, step: Step, adjoint: bool = False, subtracted: bool | None = None) -> list[Operator]:
        """The pair for `Setting.tagged`."""
        return [
            op.T if adjoint else op for op in self.setting.tagged(step, subtracted).operators(self.transfers)
        ]

    def errors(self, operators: list[Operator], x: Floats, image: Floats) -> Floats:
        """A bound on the error in each entry of the computed product with x."""
        size = np.abs(x)
        return self.setting.others.errors(image, operators[MAJORANT](size), self.terms) + TINY * (
            1 + size.max()
        )

    def resolvent(self, step: Step) -> Resolvent:
        if step not in self._resolvents:
            operator = self.operators(step)[VALUE]
            self._resolvents[step] = Resolvent(operator, self.reduction)
        return self._resolvents[step]

    def chain(self, path: Path, adjoint: bool) -> Iterator[Link]:
        """From the constant back to the path's start or, for the adjoint, from its start to its end."""
        key: tuple[object, ...] = (id(path.start),) if adjoint else ()
        source = self.one.copy()
        if adjoint:
            source[0] = self.setting.basis.density(path.start).mid
        for step in path.steps if adjoint else path.steps[::-1]:
            if (key := (*key, step)) not in self.links:
                self.links[key] = Link(self, step, adjoint, source)
            yield (link := self.links[key])
            source = link.result

    def pairs(self, path: Path) -> list[tuple[Link, Link]]:
        """The two links through each step, the adjoint's first, from the path's end back to its start."""
        return list(zip([*self.chain(path, True)][::-1], self.chain(path, False), strict=True))

    def value(self, path: Path) -> PathValue:
        """Corrected by each residual times the adjoint's solution, so that its error is of second order."""
        pairs, start, others = self.pairs(path), self.setting.basis.density(path.start), self.setting.others
        first = pairs[-1][1].result[0]
        value, size = start.mid @ first, np.abs(start.mid) @ np.abs(first)
        rounding = start.radius @ np.abs(first) + gamma(len(first) + len(pairs)) * size
        for left, right in pairs:
            value += np.vdot(left.argument, right.residual)
            errors = right.errors + gamma(right.errors.size + len(pairs)) * np.abs(right.residual)
            rounding += np.vdot(np.abs(left.argument), errors)
        return PathValue(float(value), float(rounding), float(rounding * others.likely_share(self.terms)))

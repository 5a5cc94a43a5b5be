"""The other devices and the channel, in one choice of modes, and their matrices between two sets."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from exactchain.core.caching import cached_property
from exactchain.linalg.enclosure import MAJORANT, VALUE, Enclosure, block_diagonal
from exactchain.linalg.rounding import SLACK, TINY, Floats, Indices, gamma
from exactchain.problem import Problem
from exactchain.problem.circuit import Circuit
from exactchain.solvers.projection import series, symmetric
from exactchain.solvers.projection.basis import FROM_WIDE, Basis
from exactchain.solvers.projection.decoding import (
    Decoding,
    DenseDecoding,
    ProductDecoding,
    ResetDecoding,
    silent_powers,
    with_silent_devices,
)
from exactchain.solvers.projection.monomials import Monomials
from exactchain.solvers.projection.symmetric import Blocks, Form
from exactchain.solvers.projection.variables import variables_of

_LIKELY_ROUNDINGS = 32
_IN_A_RATIO = 1e-20
"""Covers the rounding of a factor over its mean, less 1, once that is squared and times `SLACK`."""
_SMALLEST_MEAN = 1e-300
"""A mean of w below this has lost digits, so its packets are left out."""


class Transfer(NamedTuple):
    """P_L − I and the W_b between two sets, or their majorants."""

    change: Blocks
    decoding: Decoding


def others_of(problem: Problem, bases: Sequence[Basis], tolerance: float) -> "Others":
    """`tolerance` is the share of the decoding rate that may be left out."""
    return (ProductOthers if problem.is_product else CircuitOthers)(problem, bases, tolerance)


class Others(ABC):
    weights: Floats
    """W_b is the sum of the decoding's matrices, with the weights in column b."""
    error: float
    """The relative error that the channel's own numbers bring to any entry."""
    lost: float
    """A bound on the decoding rate that is left out."""
    log_norms: Floats
    """Of bounds on the norm of each of the decoding's matrices."""

    def __init__(self, problem: Problem, bases: Sequence[Basis], tolerance: float) -> None:
        self.problem, self.bases, self.tolerance = problem, bases, tolerance
        self.variables = variables_of(problem)
        states = max(group.device.size for group in problem.population.groups)
        self.eta = gamma(32 * states**2 + 1000)
        """That of the majorants. Any would do; this one keeps their radii small beside a row of entries."""
        generator = block_diagonal([basis.generator[1:, 1:] for basis in bases])
        self.generator = generator.pair(self.eta)
        self.step = (generator + Enclosure.of(np.eye(len(self.variables)))).pair(self.eta)
        self._roots = np.sqrt(self.variables.devices)[self.variables.group]

    def groups(self) -> Iterator[tuple[Indices, Floats]]:
        """Each group's variables after a −1 for the constant, and the factor of each in σ."""
        for group in range(len(self.bases)):
            own = np.flatnonzero(self.variables.group == group)
            yield np.append(-1, own), np.append(1.0, 1 / self._roots[own])

    def transfers(self, rows: Monomials, columns: Monomials, spared: float = 0) -> list[Transfer]:
        """A pair. It may leave out outcomes with a mean of w², over the packets sent, of up to `spared`."""
        decodings = self._decodings(rows, columns, spared)
        changes = (
            symmetric.change(*each, rows, columns) for each in zip(self.step, self.generator, strict=True)
        )
        return list(map(Transfer, changes, decodings))

    def errors(self, value: Floats, majorant: Floats, terms: Monomials, uses: int = 1) -> Floats:
        """A bound on the error of what was computed on `terms`, through `uses` products in a row."""
        relative = 1.01 * uses * (self.error + gamma(self.roundings(terms)))
        return SLACK * (self.eta * np.maximum(majorant - np.abs(value), 0) + relative * majorant)

    def likely_share(self, terms: Monomials) -> float:
        """The share of those bounds that rounding is likely to reach, as its errors mostly cancel."""
        return _LIKELY_ROUNDINGS / self.roundings(terms)

    def roundings(self, terms: Monomials) -> int:
        """On the longest path through one product: docs/bounds.md section 4."""
        groups, degree, states = len(self.bases), terms.degree, self.problem.tagged.size
        in_blocks = degree * (4 * degree + len(self.variables) + 8)
        in_scalings = 8 * (2 * degree + groups + 2)
        in_sums, in_tagged = 3 * terms.size, states * (2 + len(self.weights)) + 4
        return in_blocks + in_scalings + in_sums + in_tagged

    def _forms(self, matrices: Sequence[Enclosure]) -> list[Form]:
        """A pair, from a matrix with a first entry of 1 for each group."""
        roots = Enclosure.of(self._roots, 1)
        a, b = (_joined([m[side] for m in matrices]) * roots for side in (np.s_[1:, 0], np.s_[0, 1:]))
        middle = block_diagonal([m[1:, 1:] - m[1:, :1] * m[:1, 1:] for m in matrices])
        return list(map(Form, a.pair(self.eta), b.pair(self.eta), middle.pair(self.eta)))

    @abstractmethod
    def _decodings(self, rows: Monomials, columns: Monomials, spared: float) -> Sequence[Decoding]: ...

    @abstractmethod
    def log_mean_squares(self, boost: float) -> Floats:
        """For each of the decoding's matrices, the log of a bound on the mean of w²·boost^senders."""

    @abstractmethod
    def variances(self) -> Floats:
        """For each of them, a bound on the variance of w."""


class ProductOthers(Others):
    """For a channel that is a product over the senders. Energies with the same factors share a matrix."""

    def __init__(self, problem: Problem, bases: Sequence[Basis], tolerance: float) -> None:
        super().__init__(problem, bases, tolerance)
        delivery = problem.delivery(tolerance)
        alone, each = problem.factors or (delivery.means, np.zeros((len(delivery.means), 0)))
        kept = np.flatnonzero(delivery.means > _SMALLEST_MEAN)
        factors, firsts, which = np.unique(each[kept], axis=0, return_index=True, return_inverse=True)
        self.weights = np.zeros((len(factors), len(alone)))
        self.weights[which.ravel(), kept] = delivery.means[kept]
        self.error = delivery.error + gamma(len(alone))
        self.lost = 2 * _SMALLEST_MEAN * (np.count_nonzero(alone) > len(kept))
        self.log_norms = np.log(SLACK * alone[kept[firsts]] / delivery.means[kept[firsts]])
        ends = np.cumsum([len(basis.device.energies) for basis in bases], dtype=int)
        self.factors = np.split(factors, ends, axis=1)[:-1]
        self._matrices = [
            [basis.mixture(own[row]) for basis, own in zip(bases, self.factors, strict=True)]
            for row in range(len(factors))
        ]

    @cached_property
    def all_forms(self) -> list[tuple[Form, ...]]:
        return list(zip(*map(self._forms, self._matrices), strict=True))

    def _decodings(self, rows: Monomials, columns: Monomials, spared: float) -> Sequence[Decoding]:
        return [ProductDecoding(rows, columns, forms) for forms in self.all_forms]

    def squares(self, terms: Monomials, adjoint: bool) -> tuple[list[ProductDecoding], Floats]:
        """WᵀW or WWᵀ for each matrix W, with the product taken over all monomials, as two pairs: of the
        matrices over their first entries, and of those entries.
        """
        forms, ranges = [], []
        for matrices in self._matrices:
            scaled, exponents = [], np.zeros(2)
            for devices, matrix in zip(self.variables.devices, matrices, strict=True):
                matrix = matrix.T if adjoint else matrix
                excess = matrix[1:, 0] @ matrix[1:, 0]
                in_inverse = 3 + 2 * float(excess.radius / (1 + excess.mid)) / gamma(1)
                inverse = Enclosure.of(1 / (1 + excess.mid), in_inverse)
                scaled.append((matrix.T @ matrix * inverse).replaced((0, 0), 1))
                exponents += devices * np.array([np.log1p(excess.mid), excess.radius])
            forms.append(self._forms(scaled))
            in_exponent, first = len(matrices) + 8, np.exp(exponents[0])
            ranges.append((first, first * np.expm1(exponents[1] + gamma(in_exponent) * (1 + exponents[0]))))
        decodings = [ProductDecoding(terms, terms, each) for each in zip(*forms, strict=True)]
        return decodings, Enclosure(*np.transpose(ranges)).pair(self.eta)

    def log_mean_squares(self, boost: float) -> Floats:
        total = 2 * self.log_norms
        for devices, basis, own in zip(self.variables.devices, self.bases, self.factors, strict=True):
            in_mean = FROM_WIDE + len(basis.chances) + 8
            logs = np.log(basis.chances[0] + boost * own**2 @ basis.chances[1:] + TINY)
            total = total + devices * (logs + gamma(in_mean) * (1 + np.abs(logs)))
        return total

    def variances(self) -> Floats:
        exponent = np.zeros(len(self.weights))
        for devices, basis, own in zip(self.variables.devices, self.bases, self.factors, strict=True):
            factors = np.insert(own, 0, 1.0, axis=1)
            means = factors @ basis.chances
            exponent += devices * np.log1p(
                np.square(factors / means[:, None] - 1) @ basis.chances + _IN_A_RATIO
            )
        return SLACK * np.expm1(SLACK**2 * exponent)


class CircuitOthers(Others):
    """For any channel, from the sum over who sends."""

    def __init__(self, problem: Problem, bases: Sequence[Basis], tolerance: float) -> None:
        super().__init__(problem, bases, tolerance)
        self.circuit, self.resets = (
            problem.circuit(tolerance).factored,
            all(group.device.resets for group in problem.others),
        )
        self.weights, self.log_norms = np.eye(len(problem.received)), np.zeros(len(problem.received))
        self.error = self.circuit.error + gamma(self.circuit.roundings)
        self.lost = SLACK * self.circuit.lost * float(problem.tagged.sending.sum())
        self._senders = int(self.circuit.counts.sum(axis=1).max(initial=0))
        self._sums: dict[tuple[Monomials, float], Floats] = {}
        self._circuits = {0.0: self.circuit}

    def roundings(self, terms: Monomials) -> int:
        ways, counts = int(terms.ways.max()), len(self.circuit.counts)
        # Series are multiplied once for each sender on a path, and each sum is over a term's splits in s,
        # after one over those in t.
        in_series = (self._senders + 2) * (ways if self.resets else 2 * ways) + ways * counts
        return super().roundings(terms) + in_series + terms.size * (2 if self.resets else len(self.weights))

    @cached_property
    def silence(self) -> list[Form]:
        # A device that is never silent has its σ_0 only to the power 0.
        matrices = (
            basis.mixture(0 * basis.chances[1:])
            if basis.chances[0]
            else Enclosure.of(np.eye(basis.device.size))
            for basis in self.bases
        )
        return self._forms(list(matrices))

    @cached_property
    def _sends(self) -> list[tuple[np.ndarray, Floats]]:
        """For each group, its variables after a −1 for the constant, and the pair of forms σ_j/p_j."""
        found = []
        for basis, (own, side) in zip(self.bases, self.groups(), strict=True):
            roots = basis.root_chances.mid[1:, None, None]
            scale = Enclosure.of(np.outer(side, side) / roots, FROM_WIDE + 6)
            forms = (basis.actions[1:] * scale).replaced(np.s_[:, 0, 0], 1)
            found.append((own, forms.pair(self.eta)))
        return found

    def inputs(self, rows: Monomials, columns: Monomials | None) -> Floats:
        """The circuit's: the pairs of series 1 and each σ_j/p_j, in s and, with `columns`, in t."""
        found = [np.tile(np.eye(1, rows.size * (columns.size if columns else 1)), (2, 1, 1))]
        for own, forms in self._sends:
            places = [
                np.append(terms.times[0], 0)[own] if terms else np.zeros(1, int) for terms in (rows, columns)
            ]
            # Variables that a set lacks go to a spare last place.
            grid = np.zeros((*forms.shape[:2], rows.size + 1, (columns.size if columns else 1) + 1))
            grid[:, :, places[0][:, None], places[1]] = forms[..., : len(places[1])]
            found.append(
                grid[:, :, :-1, :-1].reshape(*forms.shape[:2], (grid.shape[2] - 1) * (grid.shape[3] - 1))
            )
        return np.concatenate(found, axis=1)

    def pruned(self, spared: float) -> Circuit:
        if spared not in self._circuits:
            fewer = self.circuit.pruned(self.problem.tagged.shares, spared / 1.01, squared=True)
            self._circuits = {0.0: self.circuit, spared: fewer if len(fewer.counts) else self.circuit}
        return self._circuits[spared]

    def spared_squares(self, spared: float) -> Floats:
        """For each energy, a bound on the mean of w² over the outcomes that `pruned` leaves out."""
        whole, kept = (each(squared=True).sum(axis=1) for each in (self.circuit, self.pruned(spared)))
        in_sum = len(self.circuit.counts) + 2
        difference = whole - kept + 3 * (self.error + gamma(self.circuit.roundings + in_sum)) * whole
        return np.minimum(difference, spared / self.problem.tagged.shares) + TINY / self.problem.tagged.shares

    def _decodings(self, rows: Monomials, columns: Monomials, spared: float) -> Sequence[Decoding]:
        circuit = self.pruned(spared)
        if not self.resets:
            absent = self.variables.devices - circuit.counts
            powers = np.stack([silent_powers(form, rows, columns, absent) for form in self.silence])
            inputs = np.concatenate([powers, self.inputs(rows, columns)], axis=1)
            pair = series.evaluate(*with_silent_devices(circuit), inputs, series.products(rows, columns))
            return [DenseDecoding(rows, columns, coefficients) for coefficients in pair]
        if (rows, spared) not in self._sums:
            inputs, terms = self.inputs(rows, None), series.products(rows)
            sums = series.evaluate(circuit.gates, circuit.senders, circuit.outputs, inputs, terms)
            # Both sides of a proof ask again for the solved set's.
            self._sums = {key: each for key, each in self._sums.items() if spared and not key[1]}
            self._sums[rows, spared] = sums
        sums = self._sums[rows, spared]
        return [
            ResetDecoding(rows, columns, self.silence[i], self.after[i], circuit.counts, sums[i])
            for i in (VALUE, MAJORANT)
        ]

    @cached_property
    def after(self) -> Floats:
        """The pair of linear parts of v(t), which every kind of a group shares."""
        after = np.zeros((2, len(self.variables)))
        for basis, (own, forms) in zip(self.bases, self._sends, strict=True):
            if basis.device.energies:
                after[:, own[1:]] = forms[:, basis.chances[1:].argmax(), 0, 1:]
        return after

    def log_mean_squares(self, boost: float) -> Floats:
        sums = self.circuit(boost, squared=True).sum(axis=1)
        underflow = math.log(self.circuit.underflow) + self._senders * math.log(boost)
        return np.logaddexp(np.log(SLACK * (1 + self.error) * sums), underflow)

    def variances(self) -> Floats:
        squares, in_sum = self.circuit(squared=True).sum(axis=1), len(self.circuit.counts) + 4
        error = 4 * (self.error + gamma(in_sum)) * squares + self.circuit.underflow
        return squares - self.circuit.sums.sum(axis=1) ** 2 + error


def _joined(vectors: Sequence[Enclosure]) -> Enclosure:
    parts = ([each.mid for each in vectors], [each.radius for each in vectors])
    return Enclosure(*(np.concatenate([np.zeros(0), *part]) for part in parts))

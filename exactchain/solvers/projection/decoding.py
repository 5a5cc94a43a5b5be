"""The matrices W_b between two sets of monomials: the others take a step, and the tagged packet is decoded.

W_b has the generating function Σ_m w_b(m)·C(n; m)·Π σ_j^(m_j) over who sends. It is applied in the cheapest
form that the channel and the devices allow. Functions are indexed by monomial, then by vector, and their
images then by the matrix.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from exactchain.linalg.numbering import Numbers
from exactchain.linalg.rounding import Floats, Indices
from exactchain.problem.circuit import Circuit, Gates
from exactchain.solvers.projection import series
from exactchain.solvers.projection.monomials import Monomials
from exactchain.solvers.projection.symmetric import Form, SymmetricPower, falling, normalisation

_EVERY_DEGREE = 10**6
"""In place of the senders of a node that holds a power of σ_0."""


class Decoding(ABC):
    def __init__(self, rows: Monomials, columns: Monomials) -> None:
        self.rows, self.columns = rows, columns
        self.scales = normalisation(rows)[:, None, None], normalisation(columns)[:, None, None]

    def __call__(self, x: Floats) -> Floats:
        """Each matrix times each vector."""
        return self._forward(x[:, :, None] * self.scales[1]) * self.scales[0]

    def transposed(self, y: Floats) -> Floats:
        """The sum over the matrices, each transposed and on vectors of its own."""
        return (self._backward(y * self.scales[0]) * self.scales[1])[:, :, 0]

    @abstractmethod
    def _forward(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _backward(self, y: Floats) -> Floats: ...


class ProductDecoding(Decoding):
    """If w is a product over the senders, W_b over its mean is one symmetric power."""

    def __init__(self, rows: Monomials, columns: Monomials, forms: Sequence[Form]) -> None:
        super().__init__(rows, columns)
        self.powers = [SymmetricPower(form, rows, columns, rows.variables.devices[None]) for form in forms]

    def each(self, x: Floats, transposed: bool = False) -> Floats:
        """Each matrix on vectors of its own."""
        out, into = self.scales[::-1] if transposed else self.scales
        return self._each(x * into, transposed) * out

    def _each(self, x: Floats, transposed: bool) -> Floats:
        x = np.broadcast_to(x, (*x.shape[:2], len(self.powers)))
        return np.concatenate([power(x[:, :, i, None], transposed) for i, power in enumerate(self.powers)], 2)

    def _forward(self, x: Floats) -> Floats:
        return self._each(x, False)

    def _backward(self, y: Floats) -> Floats:
        return self._each(y, True).sum(axis=2, keepdims=True)


class ResetDecoding(Decoding):
    """If a device's state after a send is independent of its past, σ_j = u_j(s)·v(t). The circuit then runs
    on series in s alone, and gives G_bc(s) in Σ_c G_bc(s)·σ_0^(n − c)·v(t)^c, for c senders.
    """

    def __init__(
        self, rows: Monomials, columns: Monomials, silence: Form, after: Floats, counts: Indices, sums: Floats
    ) -> None:
        super().__init__(rows, columns)
        self.silent = SymmetricPower(silence, rows, columns, rows.variables.devices - counts)
        ways = falling(columns, counts, np.ones(counts.shape[1], np.int64))
        # After a very rare send v is huge, and those powers of it that no outcome needs may overflow.
        self.after = np.where(ways > 0, columns.exponential(after)[:, None] * ways, 0)[:, None]
        self.sums = np.ascontiguousarray(sums.T)

    def _forward(self, x: Floats) -> Floats:
        x = self.silent(series.matrix_sum(self.columns.splits, self.after, x, True, False))
        return series.matrix_sum(self.rows.splits, self.sums, x, False, False)

    def _backward(self, y: Floats) -> Floats:
        y = self.silent(series.matrix_sum(self.rows.splits, self.sums, y, True, True), transposed=True)
        return series.matrix_sum(self.columns.splits, self.after, y, False, True)


class DenseDecoding(Decoding):
    """For any device, from the coefficients of a series in s and t for each matrix."""

    def __init__(self, rows: Monomials, columns: Monomials, coefficients: Floats) -> None:
        super().__init__(rows, columns)
        self.matrices = np.ascontiguousarray(coefficients).reshape(-1, columns.size)

    def _forward(self, x: Floats) -> Floats:
        return (self.matrices @ x[:, :, 0]).reshape(-1, self.rows.size, x.shape[1]).transpose(1, 2, 0)

    def _backward(self, y: Floats) -> Floats:
        return (self.matrices.T @ y.transpose(2, 0, 1).reshape(-1, y.shape[1]))[:, :, None]


def silent_powers(silence: Form, rows: Monomials, columns: Monomials, absent: Indices) -> Floats:
    """σ_0 to each row of `absent`, as series in s and t."""
    units = np.broadcast_to(np.eye(columns.size)[:, :, None], (columns.size, columns.size, len(absent)))
    return SymmetricPower(silence, rows, columns, absent)(units).reshape(-1, len(absent)).T


def with_silent_devices(circuit: Circuit) -> tuple[Gates, Numbers, Numbers]:
    """The gates of Σ_c G_bc·σ_0^(n − c), each node's senders, and the outputs.

    The powers of σ_0 are the first nodes, and the circuit's own, which give G, follow.
    """
    matrices, powers = circuit.outputs.shape
    outputs, ones = powers + circuit.nodes + np.arange(matrices, dtype=np.int32), np.ones(matrices * powers)
    own = *(nodes + powers for nodes in circuit.gates[:3]), *circuit.gates[3:]
    power, sums = np.tile(np.arange(powers, dtype=np.int32), matrices), circuit.outputs.ravel() + powers
    last = outputs.repeat(powers), power, sums, ones, ones
    senders = np.pad(circuit.senders, (powers, matrices), constant_values=_EVERY_DEGREE)
    return Gates._make(map(np.concatenate, zip(own, last, strict=True))), senders, outputs

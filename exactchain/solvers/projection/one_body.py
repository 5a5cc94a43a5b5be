"""The derivatives of ⟨y, P_L·x⟩ and ⟨y, W·x⟩ by the matrices of one of the other devices.

The derivative of σⁿ by the coefficient of s_a·t_b is n·s_a·t_b·σ^(n − 1): the power on one device fewer,
between y with one device taken out of mode a and x with one out of mode b. Each group's slopes are indexed by
action, silence first, and then by the entry of that Ã_j.
"""

from collections.abc import Iterator

import numpy as np

from exactchain.core import deadline
from exactchain.linalg.enclosure import VALUE
from exactchain.linalg.rounding import Floats, Indices
from exactchain.solvers.projection import series, symmetric
from exactchain.solvers.projection.decoding import ResetDecoding, silent_powers, with_silent_devices
from exactchain.solvers.projection.galerkin import Galerkin
from exactchain.solvers.projection.monomials import Monomials
from exactchain.solvers.projection.others import CircuitOthers, Others, ProductOthers
from exactchain.solvers.projection.symmetric import Form, SymmetricPower, falling, normalisation
from exactchain.solvers.projection.tape import input_slopes


def of_motion(galerkin: Galerkin, y: Floats, x: Floats) -> list[Floats]:
    """Of Σ_r ⟨y_r, P_L·x_r⟩ by the part of each group's P̃ that is among its modes."""
    terms, others = galerkin.terms, galerkin.setting.others
    if not terms.degree:
        return [np.zeros((basis.device.size - 1,) * 2) for basis in others.bases]
    places = np.flatnonzero((terms.times >= 0).any(axis=1))
    divisors, times = Monomials(terms.variables, terms.words[places]), terms.times[places]
    roots = np.sqrt(terms.factorials[times] / divisors.factorials[:, None]) * (times >= 0)
    y, x = (each[times] * roots[..., None] for each in (y, x))
    moved = symmetric.power(others.step[VALUE], divisors, divisors) @ x.reshape(len(x), -1)
    found = np.tensordot(y, moved.reshape(x.shape), ((0, 2), (0, 2)))
    return [found[np.ix_(own[1:], own[1:])] for own, _ in others.groups()]


def of_decoding(galerkin: Galerkin, y: Floats, x: Floats) -> list[Floats]:
    """Of Σ ⟨y[:, r, t], W_t·x[:, r]⟩ by each group's Ã_j."""
    terms, others = galerkin.terms, galerkin.setting.others
    y, x = y * normalisation(terms)[:, None, None], x[:, :, None] * normalisation(terms)[:, None, None]
    found = [np.zeros((len(basis.chances), *[basis.device.size] * 2)) for basis in others.bases]
    if isinstance(others, ProductOthers):
        _add_product(found, others, terms, y, x)
        return found
    assert isinstance(others, CircuitOthers)
    decoding = galerkin.transfers[VALUE].decoding
    # Laws after a send that agree only at this policy would part as it changes. A single state can't.
    targets = ({target for energy, _, target in basis.device.moves if energy} for basis in others.bases)
    if isinstance(decoding, ResetDecoding) and all(len(each) == 1 for each in targets):
        _add_reset(found, others, decoding, y, x)
    else:
        _add_dense(found, others, terms, y, x)
    return found


def _places(terms: Monomials, own: Indices) -> Indices:
    """Of each monomial times each of `own`, or −1."""
    return np.column_stack([terms.times, np.arange(terms.size)])[:, own]


def _taken(x: Floats, places: Indices) -> Floats:
    """With 0 at the place −1."""
    return np.concatenate([x, 0 * x[:1]])[places]


def _of_power(
    others: Others, terms: Monomials, form: Form, counts: Indices, y: Floats, x: Floats
) -> Iterator[Floats]:
    """Of Σ ⟨y[:, r, c], Π_g σ_g^(counts[c, g])·x[:, r, c]⟩ by each group's matrix, scaled to start with 1."""
    for group, (own, side) in enumerate(others.groups()):
        fewer = np.maximum(counts - (np.arange(counts.shape[1]) == group), 0)
        power, places = SymmetricPower(form, terms, terms, fewer), _places(terms, own)
        found = np.zeros((len(own),) * 2)
        for r in range(y.shape[1]):
            deadline.check()
            left = _taken(y[:, r] * counts[:, group], places)
            found += np.tensordot(left, power(_taken(x[:, r], places)), ((0, 2), (0, 2)))
        yield found * np.outer(side, side)


def _add_product(found: list[Floats], others: ProductOthers, terms: Monomials, y: Floats, x: Floats) -> None:
    everyone = others.variables.devices[None]
    for t, form in enumerate(others.all_forms[VALUE] if others.all_forms else ()):
        slopes = _of_power(others, terms, form, everyone, y[:, :, t, None], x)
        for total, slope, basis, factors in zip(found, slopes, others.bases, others.factors, strict=True):
            shares = np.append(1, factors[t])
            total += (shares / (shares @ basis.chances))[:, None, None] * slope


def _add_silent(found: list[Floats], others: CircuitOthers, terms: Monomials, y: Floats, x: Floats) -> None:
    absent = others.variables.devices - others.circuit.counts
    slopes = _of_power(others, terms, others.silence[VALUE], absent, y, x)
    for total, slope, basis in zip(found, slopes, others.bases, strict=True):
        total[0] += slope / basis.chances[0]


def _add_senders(
    found: list[Floats], others: CircuitOthers, rows: Monomials, columns: Monomials | None, slopes: Floats
) -> None:
    """From the slopes by the circuit's inputs, which are series in s and, with `columns`, in t."""
    slopes = np.pad(slopes.reshape(len(slopes), rows.size, -1)[1:], ((0, 0), (0, 1), (0, 1)))
    ends = np.cumsum([len(basis.device.energies) for basis in others.bases])
    parts = zip(found, np.split(slopes, ends), others.bases, others.groups(), strict=False)
    for total, slope, basis, (own, side) in parts:
        places, width = _places(rows, own)[0], len(own) if columns else 1
        chances = np.where(basis.chances, basis.chances, np.inf)[1:, None, None]
        by_entry = slope[:, places[:, None], places[:width]] * np.outer(side, side[:width])
        total[1:, :, :width] += by_entry / chances


def _correlation(terms: Monomials, y: Floats, x: Floats) -> Floats:
    """The slopes of Σ_r ⟨y[:, r, b], f_bc·x[:, r, c]⟩ by the terms of each series f_bc."""
    whole, left, right = terms.splits
    firsts = np.searchsorted(right, np.arange(terms.size))
    return np.add.reduceat(y[whole].transpose(0, 2, 1) @ x[left], firsts)


def _add_reset(
    found: list[Floats], others: CircuitOthers, decoding: ResetDecoding, y: Floats, x: Floats
) -> None:
    """For changes under which every σ_j stays u_j(s)·v(t), so its first row and column say all."""
    terms, circuit, counts = decoding.rows, others.circuit, others.circuit.counts
    left = series.matrix_sum(terms.splits, decoding.sums, y, True, True)
    right = series.matrix_sum(terms.splits, decoding.after, x, True, False)
    _add_silent(found, others, terms, left, right)
    by_sums = _correlation(terms, y, decoding.silent(right))
    nodes, inputs = (circuit.gates, circuit.senders, circuit.outputs), others.inputs(terms, None)[VALUE]
    slopes = input_slopes(*nodes, inputs, by_sums.transpose(1, 2, 0), series.products(terms))
    _add_senders(found, others, terms, None, slopes)
    by_power = _correlation(terms, x, decoding.silent(left, transposed=True))[:, 0]
    by_exponential = (by_power * falling(terms, counts, np.ones(counts.shape[1], np.int64))).sum(axis=1)
    after = others.after[VALUE]
    by_after = terms.exponential(after) @ _taken(by_exponential, _places(terms, np.arange(len(after))))
    for total, basis, (own, side) in zip(found, others.bases, others.groups(), strict=True):
        slope = by_after[own[1:]]
        total[1:, 0] += np.append(-slope @ after[own[1:]], slope * side[1:]) / basis.chances[1:].sum()


def _add_dense(found: list[Floats], others: CircuitOthers, terms: Monomials, y: Floats, x: Floats) -> None:
    absent, size = others.variables.devices - others.circuit.counts, terms.size
    powers, kinds = silent_powers(others.silence[VALUE], terms, terms, absent), len(absent)
    inputs = np.concatenate([powers, others.inputs(terms, terms)[VALUE]])
    weights = np.einsum("krb,lr->bkl", y, x[:, :, 0]).reshape(y.shape[2], -1)
    slopes = input_slopes(
        *with_silent_devices(others.circuit), inputs, weights, series.products(terms, terms)
    )
    units = np.broadcast_to(np.eye(size)[:, :, None], (size, size, kinds))
    _add_silent(found, others, terms, slopes[:kinds].T.reshape(units.shape), units)
    _add_senders(found, others, terms, terms, slopes[kinds:])

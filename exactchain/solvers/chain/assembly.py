"""The chain's sparse matrices, summed from the flows of the other devices.

Here the order is the public one: by the tagged device's state, then by the profile's rank.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

import enumerators
from exactchain.core import limits, progress
from exactchain.core.caching import cached_property
from exactchain.linalg.rounding import rounded
from exactchain.solvers.chain import cost
from exactchain.solvers.chain.layout import Layout

_CUTOFF = 1e-22


class Assembly:
    """With no `cutoff`, every flow is kept where they are few, and otherwise those above 1e-22."""

    def __init__(self, layout: Layout, paper: bool = False, cutoff: float | None = None) -> None:
        self.layout, self.paper, self._most_flows = layout, paper, 0
        self.cutoff = (
            cutoff if cutoff is not None else 0 if layout.flows <= cost.FLOWS_KEPT_WHOLE else _CUTOFF
        )
        size = limits.brief(layout.problem.states)
        advice = "use solve or chain.operator, which form no matrix"
        limits.require_memory(
            30 * cost.of_layout(layout).nonzeros, f"Z has {size} states, and its matrix", advice
        )
        self.profiles = enumerators.compositions(layout.others, len(layout.states))
        self.energies = sorted({energy for energy, *_ in layout.sends})
        self.moves = layout.problem.tagged.stack(range(layout.problem.decoder.max_energy + 1))

    @cached_property
    def _sums(self) -> tuple[Any, dict[int, Any], dict[int, Any]]:
        """P_L, and for each energy its parts with a packet decoded and lost. None is found by subtraction."""
        layout, size = self.layout, len(self.profiles)
        edges = [enumerators.Edge(state, target, energy) for energy, state, target in layout.moves]
        chances = [rounded(chance) for chance in layout.moves.values()]
        blocks: list[list[Any]] = [[] for _ in range(1 + 2 * len(self.energies))]
        with progress.task("assembling Z", size) as update:
            done = 0
            for source, flows, weights in enumerators.weighted_flows(
                self.profiles, edges, chances, self.cutoff
            ):
                target = enumerators.rank(enumerators.destination(flows, edges, len(layout.states)))
                rows = int(source[-1]) + 1 - done
                cells, cell = _distinct((source - done) * size + target)
                self._most_flows = max(self._most_flows, int(np.bincount(cell).max()))
                shape = np.divmod(cells, size), (rows, size)
                decoded = self._decoded(enumerators.spent(flows, edges, layout.problem.decoder.max_energy))
                for block, share in zip(blocks, [1, *decoded, *(1 - w for w in decoded)], strict=True):
                    block.append(sparse.csr_array((np.bincount(cell, weights * share), shape[0]), shape[1]))
                    block[-1].eliminate_zeros()
                update(done := done + rows)
        whole, *parts = (sparse.vstack(block, format="csr") for block in blocks)
        if self.paper:
            parts = [sparse.diags_array(part.sum(axis=1)) @ whole for part in parts]
        split = len(self.energies)
        return whole, *(
            dict(zip(self.energies, half, strict=True)) for half in (parts[:split], parts[split:])
        )  # type: ignore[return-value]

    def _decoded(self, senders: Any) -> list[Any]:
        """w at each energy for each row of sender counts, asking the channel once for each distinct row."""
        key = np.zeros(len(senders), np.int64)
        for column in senders.T:
            base = int(column.max()) + 1
            key = (_distinct(key)[1] if int(key.max()) * base > 2**40 else key) * base + column
        keys, row = _distinct(key)
        distinct = np.empty((len(keys), senders.shape[1]), np.int64)
        distinct[row] = senders
        return [
            w[row]
            for w in self.layout.problem.decoder.table(
                self.energies, range(1, distinct.shape[1] + 1), distinct
            ).T
        ]

    @property
    def profile_matrix(self) -> Any:
        return self._sums[0]

    @property
    def most_flows(self) -> int:
        """The most flows that were summed into one entry."""
        _ = self._sums
        return self._most_flows

    @property
    def pruned(self) -> float:
        """The most probability that a row of P_L lacks, to within rounding."""
        return max(1 - float(self.profile_matrix.sum(axis=1).min()), math.ulp(1)) if self.cutoff else 0.0

    def _over_energies(self, parts: dict[int, Any]) -> Any:
        size = len(self.profiles) * len(self.layout.states)
        terms = (sparse.kron(sparse.csr_array(self.moves[b]), part, "csr") for b, part in parts.items())
        total = sparse.csr_array(sum(terms, sparse.csr_array((size, size))))
        total.eliminate_zeros()
        return total

    @cached_property
    def refresh(self) -> Any:
        """S."""
        return self._over_energies(self._sums[1])

    @cached_property
    def failure(self) -> Any:
        """Q."""
        return self._over_energies({0: self._sums[0]} | self._sums[2])


def _distinct(keys: Any) -> tuple[Any, Any]:
    """`np.unique` with its inverse, without the sort where the keys are dense."""
    if keys.max() > 20 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.zeros(keys.max() + 1, bool)
    present[keys] = True
    found = np.flatnonzero(present)
    position = np.empty(len(present), np.int64)
    position[found] = np.arange(len(found))
    return found, position[keys]

"""The budgets that the choice of a method keeps to, and the unit costs from which seconds are predicted.

Only the ratio of a prediction to a budget matters, so a faster machine needs no new figures. To calibrate a
unit cost, time the operation that it names at a size that takes about a second, on one thread, and divide by
the count. `exactchain scaling` prints the chain's predictions beside its measured times.
"""

# Budgets, in predicted seconds
ONCE_MET = 1.5
"""For a proof and a closer tail together, once the request is met."""
ROUNDS = 45.0
"""For all the projection's rounds, so that it gives up within about a minute, its tail included."""
TAIL_PROOF = 0.4
"""For a proof of the projection's tail that was not asked for."""
DIRECT = 3600.0
"""For the chain, when nothing else has met the request."""
NEGLIGIBLE = 0.05
"""For what is worth trying even if it is unlikely to be needed."""

# Unit costs, in seconds
CALL = 5e-6
"""A call into NumPy or SciPy."""
DENSE_TERM = 4e-11
"""A multiplication and addition in a product of dense matrices."""
SPARSE_TERM = 1e-9
"""The same in a product of a sparse matrix and a vector."""
SPARSE_SQUARE_TERM = 1e-8
"""The same in a product of two sparse matrices."""
FLOW = 3e-7
"""One flow in assembling the chain."""
CHAIN_START = 0.005
"""Setting up the smallest chain."""
CHAIN_OPERATION, CHAIN_UNKNOWN = 2e-10, 2e-8
"""One operation of the chain's staged product, and the Krylov method's work on one unknown in a step."""
ROUND_START, ROUND_DEGREE = 0.008, 1e-3
"""Setting up the smallest projection, and the calls that each degree adds to a round."""
ROUND_OVERHEAD = 1.6
"""The time of a round or a tail over the sum of its unit costs, on the atlas."""
MONOMIAL, FRONTIER_ENTRY = 5e-6, 1e-7
"""Choosing and indexing one monomial, and what each mode adds to that."""
BLOCK_ENTRY = 6e-9
"""An entry of a symmetric power, with its majorant."""
GATE_TERM, SERIES_TERM = 2.5e-9, 2e-10
"""A gate of the circuit on one term of a series, and a multiplication in a product of series."""

# Typical counts
CHAIN_PRODUCTS = 80
"""In a solve of the chain, and again in its tail."""

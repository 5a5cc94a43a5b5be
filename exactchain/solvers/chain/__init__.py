"""The chain Z itself: its matrices, the staged operator that stands in for them, and the Krylov solve.

Inside this package a function on the F half is an array x[profile's rank, tagged device's state].
"""

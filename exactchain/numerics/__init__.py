"""Numerical tools that both exact solvers use."""

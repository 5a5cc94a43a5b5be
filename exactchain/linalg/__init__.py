"""Krylov methods, huge powers, rounding and compiled loops. Nothing here knows of radios."""

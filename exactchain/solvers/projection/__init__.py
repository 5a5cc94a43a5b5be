"""The exact chain projected on polynomials of low degree in the other devices' profile.

Its size doesn't depend on U. Degree 0 is the paper's mean-field model, and degree U − 1 is the chain itself.
"""

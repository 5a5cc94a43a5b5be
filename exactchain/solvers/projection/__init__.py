"""The exact chain projected on a set of polynomials in the other devices' profile.

The set grows where the residual is largest, in modes that suit the system, so its size follows the system's
difficulty and not U or E. The constant alone is the paper's mean-field model, and all the polynomials are the
chain itself. docs/bounds.md section 4 has the mathematics.
"""

"""Matrices to solve with.

A `factor` is factorised when it is first needed, once its `cost` shows that it fits.
`scaled_inverse` wraps one for a PDE, `constrained` for a matrix with a null space, `condensed` for
a Schur complement, and `batch` for the many matrices of one pattern that samples give.
"""

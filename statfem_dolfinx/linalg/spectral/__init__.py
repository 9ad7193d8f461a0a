"""Eigenpairs, roots and powers of the symmetric operators that covariances are.

`eigen` and `low_rank` need only products with an operator, which `lattice` makes quick on a regular
grid. `rational` turns a fractional power into a few shifted solves.
"""

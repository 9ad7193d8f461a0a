"""Distributed linear algebra, which knows nothing of finite elements.

A `layout` shares rows among ranks, and a *block* is a NumPy array of a rank's rows of some vectors.
A `sparse` matrix multiplies blocks. To solve with it, a `factor` copies it to `groups` of ranks,
each with a PETSc `solver`; `scaled_inverse`, `batch` and `condensed` are special ways of doing so.
`blocks` assembles saddle-point systems, and `selected` finds the variances that they imply.
`eigen`, `low_rank`, `lattice` and `rational` serve covariances, and `streams` gives random numbers.
"""

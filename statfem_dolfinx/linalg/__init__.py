"""Distributed linear algebra, which knows nothing of finite elements.

A `layout` shares rows among ranks, and a *block* is a NumPy array of a rank's rows of some vectors.
A `sparse` matrix multiplies blocks. To solve with it, `factors` copies it to `groups` of ranks,
each with a PETSc `solver`. `blocks` assembles saddle-point systems, and `selected` finds the
variances that they imply. `spectral` serves covariances, and `streams` gives random numbers.
"""

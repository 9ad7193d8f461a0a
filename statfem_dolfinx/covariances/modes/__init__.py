"""Covariances of a few modes: Karhunen-Loève expansions and reduced bases.

eigenproblem.py finds a covariance's leading modes. karhunen_loeve.py keeps them in an expansion
(expansion.py), whose standard deviations factors.py can scale. reduced_basis.py spans the modes of
a whole range of lengths, and hierarchical.py makes fields of that basis.
"""

"""Covariances that are given by a formula for each pair of points.

kernel.py holds the public classes, and correlations.py their formulas at unit length.
distribution.py multiplies by the matrix at the nodes and draws samples, without storing it.
"""

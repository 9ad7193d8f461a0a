"""The Matérn covariance as the solution of a stochastic PDE.

matern.py checks the arguments and makes one source for each component. operator.py assembles the
matrices once, with the anisotropy of anisotropy.py. distribution.py combines them for one length
and smoothness, with the constants of order.py, and normalised.py can rescale the result.
"""

"""Covariances that users write, by overriding one method of `Covariance`.

hook.py calls that method for given values of the hyperparameters, and makes arrays of its answer.
precision.py turns a bilinear form into a Markov field, and functions.py turns a list of functions
into a field of low rank.
"""

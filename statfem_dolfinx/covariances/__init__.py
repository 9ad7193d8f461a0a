"""Covariances of random functions, and the distribution of an uncertain Constant.

A `Covariance` only holds what the user declared. Its `discretise` reads that once, for one space,
and returns the field as a linear map of new independent sources. Each source gives a distribution
for any values of its hyperparameters: a sparse one in spde/ and white_noise.py, a dense one in
kernels/, a few modes in modes/, and a user's own in custom/. random_field.py makes the `Field`.
"""

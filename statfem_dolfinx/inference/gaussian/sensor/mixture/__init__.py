"""Posteriors of the sensor route that differ only in ρ, scales and noise, worked out together.

`strands` writes their laws and maps as fixed ones times a number for each. From those, `products`
has covariances and samples, and `group` has means and variances.
"""

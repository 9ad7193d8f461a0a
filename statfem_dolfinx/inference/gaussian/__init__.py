"""Conditioning a discrete model at given hyperparameters, by Gaussian algebra.

`route` is the interface, and `choice` picks one of its two implementations by cost. `sensor` forms
the dense covariance between the sensors. `sparse` solves one sparse system for the fields and their
readings together. Both give the same law, evidence and diagnostics. `robust` runs either of
them repeatedly, for readings with `StudentT` noise.
"""

"""The sensor route, for any prior and up to a few thousand readings.

`blocks` gets H C Hᵀ from sparse solves, and `means` reduces repeats to one reading for each
channel. `covariance` factorises their sum, and `system` integrates the trend out. `route` joins
these into the evidence, with its `gradient`. `law` is the posterior, which stays flat however many
batches it holds. While a search moves a length, `shaped` gives approximate blocks from one of the
`surrogates`: a source's subspace, or an `interpolation` between exact blocks.
"""

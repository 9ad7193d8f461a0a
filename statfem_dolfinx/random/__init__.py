"""Random vectors, apart from what they mean. It knows nothing of PDEs or sensors.

A random function is an `affine` function of some variables: an offset plus one of the linear
`maps`. The variables are independent `sources` until readings correlate them, and one of the `laws`
gives their joint distribution. Conditioning changes the law and keeps the maps. `markov` writes
sources as one sparse system. `germ` and `chaos` serve sources of few variables, `draws` is a law of
samples, and `correction` is what a source that is not Gaussian adds to the evidence. `sharing`
joins the laws of fields that were made apart.
"""

"""Markov chain Monte Carlo, over the hyperparameters or over the inputs themselves.

`mcmc` samples the free numbers with `metropolis`, where each step is one conditioning. `invert`
samples the inputs of an `inverse_problem` through the full model: `reading_errors` gives its
`misfits`, `basins` finds the posterior's modes, `pcn` runs the chains from their `state`, `bridge`
estimates the evidence, and `inversion` is the result. Both report their draws as `chains`.
"""

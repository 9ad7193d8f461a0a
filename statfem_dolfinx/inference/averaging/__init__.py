"""`infer`: averaging over the posterior of the free numbers, with no random choice.

`priors` gives each `Free` a prior, and a coordinate in which that prior is standard normal.
`laplace` fits a Gaussian to each peak of the posterior there, and `integration` corrects those by
importance sampling from a `proposal`. `design` then picks the few sets of values whose posteriors
are mixed. Before all this, `relinearise` moves a nonlinear model to its most probable inputs.
"""

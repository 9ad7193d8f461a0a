"""`infer`: averaging over the posterior of the free numbers, with no random choice.

`priors` gives each `Free` a prior, and a coordinate in which that prior is standard normal.
`laplace` fits a Gaussian to each peak of the posterior there. `integration` turns those into a
`cloud` of weighted points, on a `lattice` or by importance sampling from a `proposal`. `design`
picks the few sets of values whose posteriors are mixed, and `average` runs these steps in turn.

Before all this, `relinearise` moves a nonlinear model's `expansion` to its most probable inputs.
"""

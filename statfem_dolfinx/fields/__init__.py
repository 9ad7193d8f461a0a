"""`Field`, the one kind of result: random fields, priors and posteriors. It knows no PDE.

A `Field` is the user's view of a `DiscreteField`, whose nodal values are an affine function of
random variables. `derived` makes fields of quantities, which keep their `Formula` so that they can
be read anywhere. Reading a field at points or over a region gives a `Prediction`. `spread` and
`marginals` find standard deviations and quantiles for both.
"""

"""Readings in time: `condition`, `fit` and `infer` for a `transient_prior`, and the live `Filter`.

`declaration` checks the arguments, and `model` is what the three calls see. `fields.transient`
reduces the time loop to a small model, on which `evidence` filters at any hyperparameters.
`relinearise` finds the most probable inputs, `posterior` and `checks` make the result, and `live`
takes the readings as they come.
"""

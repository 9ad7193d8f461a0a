"""Several experiments that share uncertain inputs, conditioned at once.

`arguments` splits a call into its experiments, and `priors` writes their priors in one set of
variables. `joint` stacks their channels into one model, on which the usual routes run. `view` shows
one experiment of that model as if it had been conditioned alone, so that it can be an ordinary
`Posterior`. `model` and `posterior` are what `condition`, `fit` and `infer` take and return.
"""

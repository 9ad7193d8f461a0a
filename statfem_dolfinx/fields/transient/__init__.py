"""Random fields in time: a time loop reduced to a small model, and the histories that come of it.

An `evolution` is the user's loop. Its random inputs get `coordinates`, and `reduction` keeps the
deviations of its state in a basis that changes from step to step. What is left is a small dense
model for `random.state_space`, which is exact if the bases are complete. A `stream` takes one step
of it with the `readings` of an `experiment`, and a `sweep` records a whole run.

An `estimate` is such a run at some hyperparameters, smoothed or filtered. A `History` reads its
`parts` as a `Field` at one time, as a `Series` at points, or as sampled `paths`.
"""

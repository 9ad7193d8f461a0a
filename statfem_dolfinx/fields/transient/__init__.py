"""Random fields in time.

An `evolution` is the user's time loop, and an `experiment` adds its `readings` and their errors.
`reduced` turns that into a small model for `random.state_space`. An `estimate` is this model at
some hyperparameters, smoothed or filtered. A `History` reads its `parts`: as a `Field` at one time
under a `law`, as a `Series` at points, or as sampled `paths`.
"""

"""A time loop as a prior.

`prior` has the public call. `schedule` records what the user's objects hold at each time, `carry`
evaluates the next value of each Function of the state, `solves` assembles and solves a step's
equation, and `loop` joins them into the `Evolution` that `fields.transient` filters.
"""

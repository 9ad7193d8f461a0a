"""A time loop as a prior.

`prior` has the public call, and `given_fields` takes `Field`s among its inputs. `schedule` records
what the user's objects hold at each time, `carry` evaluates the next value of each Function of the
state, and `solves` assembles and solves a step's equation. `loop` joins them into the `Evolution`
that `fields.transient` filters.
"""

"""The sparse route, for Markov fields and any number of readings.

`rows` reduces the readings to rows with independent noise. `system` joins those rows to the fields'
precision in one sparse matrix, for which `load_system` stands in when white-noise loads are read.
`bordered` adds the Constants and the trend densely. `route` gives the evidence, and `law` the
posterior. `local` gives the evidence's curvature and its change with a common scale, for `fit`.
"""

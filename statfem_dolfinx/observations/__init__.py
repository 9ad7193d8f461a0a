"""Readings, their noise and their observation operators. It knows nothing of priors.

`readings` holds what the user gave, as `Observations`. `sensors` places them on a space, and with
`operator` builds the matrix H. `channels` keeps the rows of H that were read, and lays the readings
out as one table. `likelihood` gives that table's noise, from the model of each set in `noise`, and
with `repeats` reduces repeated readings to the means that conditioning needs.
"""

"""Readings from tables, as laboratories save them, and results to tables.

`read.read_observations` checks its arguments into a `request.Request`. Then `formats` turns the
file or DataFrame into a `grid.Grid` of titled text cells, and `layouts` turns the grid into points,
values and noise. Both use `titles` to interpret a header and `numbers` to interpret a cell.
`times` reads when a row was logged. `write.write_table` writes results as CSV.
"""

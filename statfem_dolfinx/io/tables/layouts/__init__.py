"""From a `Grid` of text cells to the arrays of `Observations`.

`sensor_rows` reads a table with a row for each sensor, where `columns` and `numbering` decide what
each column holds and `repeats` gathers a sensor's rows. `sensor_columns` reads a logger's table,
which has a column for each sensor and takes their `positions` from elsewhere. Both select rows
and convert cells with `arrays`. `sensor_files` joins loggers' tables that have one sensor each.
`results` goes the other way, from results to the columns that `write_table` writes.
"""

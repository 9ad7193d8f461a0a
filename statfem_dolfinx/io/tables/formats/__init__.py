"""From a file or a DataFrame to a `Grid`, without regard to what its columns mean.

`files` picks the reader by the file's content. Text goes through `decoding`, `lines`, `header` and
`rows`, which `text` joins. `loggers`, `comsol` and `tecplot` know the exports that state their own
structure. `workbook` reads xlsx, `frames` a DataFrame, and `matrices` a matrix for each quantity.
"""

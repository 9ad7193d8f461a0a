"""`save` and `load`. docs/formats.md describes the files.

`kinds` picks a writer and a reader by the result's type. `posterior`, `history`, `fields`, `chaos`
and `modes` each turn some kinds into facts, arrays and tables, with `results`, `readings`, `inputs`
and `marginals` for their common parts. `nodes` names a table's rows by where they lie, so that a
file opens on any number of ranks. A field comes back as one of the classes in `loaded`.
"""

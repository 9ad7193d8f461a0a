"""`save` and `load`. docs/formats.md describes the files.

`kinds` picks a writer and a reader by the result's type. `posterior`, `fields`, `chaos`, `modes`
and `readings` each turn one kind into facts, arrays and tables. `nodes` names a table's rows by
where they lie, so that a file opens on any number of ranks.
"""

"""One reader for each file format, which gives its nodes, elements and groups as a `RawMesh`.

`endings.parse` chooses the reader and turns its failures into an `InputError`. A reader puts nodes
in DOLFINx's order, and leaves every check of the geometry to `preparation`.
"""

"""DOLFINx meshes, spaces and forms as arrays and matrices. Nothing here knows of statistics.

`Cells` holds a mesh's geometry and `Space` numbers a function space's unknowns as real rows.
`placement` finds the cells of a user's points. `quantity` linearises a user's UFL expression, which
`pointwise` evaluates at points and `integration` over regions. `assembly` makes matrices of forms.
"""

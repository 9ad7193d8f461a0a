"""Finite element functions as VTK sees them, for ParaView files and for pictures.

`timeline` turns histories into results at each of some times.
`results` takes those apart into functions of one element each, which `nodal` can
evaluate anywhere in a cell. `grid` finds VTK cells that represent them all exactly, `components`
names their entries, and `xml` writes them. Each rank handles only the cells that it owns.
"""

"""Mixed cells, prisms, pyramids and polygons as a conforming mesh of simplices.

`split.Split` is the entry. `polygons` cuts 2D cells into triangles, `solids` cuts 3D cells into
tetrahedra, and `curved` gives the simplices the mid-side nodes that follow curved cells.
"""

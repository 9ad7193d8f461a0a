"""XDMF as DOLFINx, old FEniCS and meshio write it.

`document` follows references and fetches arrays, and `read` makes a mesh and tags of the grids.
meshio cannot read the grids in which DOLFINx writes tags, and DOLFINx has to be told their names.
"""

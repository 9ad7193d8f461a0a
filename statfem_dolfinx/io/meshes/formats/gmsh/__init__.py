"""Gmsh's formats 2.2, 4.0 and 4.1, as text or binary.

`sections` hands out a file's numbers, and `read` gives them their meaning. Gmsh itself needs
OpenGL. meshio keeps only one group of an element, and fails where some elements have none.
"""

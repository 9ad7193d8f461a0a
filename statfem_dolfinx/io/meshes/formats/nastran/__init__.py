"""Nastran bulk data.

`bulk` cuts the text into entries and fields, `grids` places the nodes, and `read` adds elements and
groups. meshio ignores coordinate systems and INCLUDE, and takes a shell's angle for a node.
"""

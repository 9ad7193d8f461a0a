"""Meshes from files, as DOLFINx meshes with named groups.

`read.read_mesh` is the entry. On rank 0, a reader in `formats` turns the file into a `raw.RawMesh`.
`preparation` checks it, has `splitting` cut mixed cells into simplices, and turns groups into tags.
`distribute` then shares the result among the ranks as a `data.MeshData`.
"""

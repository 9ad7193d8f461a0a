"""The user's files, in and out.

`meshes` and `tables` parse a file on rank 0, through `inputs`, and hand all ranks a mesh or
`Observations`. Results leave through `tables` as CSV, through `paraview` as VTK files, and through
`saved` as archives that `load` opens on any number of ranks. All writing goes through
`storage.staging`, so a failure never costs an earlier file.
"""

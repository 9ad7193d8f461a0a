"""VTK's XML and legacy formats, read by VTK itself.

`read` runs the script `worker` in a process of its own, because a damaged file can crash VTK.
`cells` turns the arrays that come back into elements.
"""

"""Files as such, with no knowledge of the statistics.

Every write goes through `staging`, which keeps an earlier file whole until the new one is complete,
and `access` turns what the operating system refuses into an `InputError`. `archive` and `header`
are the container of saved results. `vtk` lays functions out on VTK's cells, for ParaView files and
for pictures alike.
"""

"""Error bars for the mesh: a fine solution, given only the equations of a coarse space.

`nested` writes the coarse space in the fine one's basis. `coarse` gives the load a prior and forms
the coarse equations. `posterior` conditions on those equations as if they were sensors.
"""

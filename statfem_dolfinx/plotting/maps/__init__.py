"""Coloured maps of results on surfaces and solids.

A `scene` finds the `polygons` to show and their `colours`, after any `deformation` or `slicing`.
In `render`, each rank draws its share through one `camera` and the pictures are merged; `panels`
puts them on Matplotlib's axes. `interactive` hands the same scene to a PyVista window instead.
"""

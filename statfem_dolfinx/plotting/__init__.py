"""Pictures of fields, and of how a posterior agrees with its sensors.

`plot` chooses a `chart`: `bands` on a line, `maps` on other meshes, `against_time` for the `tracks`
of a history, or one from `agreement`. All ranks compute its panels, and rank 0 draws them on a
Matplotlib `figure`, or on one for each frame of an `animation`. Matplotlib and PyVista are
optional, so they are imported only when they are needed.
"""

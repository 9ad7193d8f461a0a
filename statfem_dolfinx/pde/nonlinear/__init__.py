"""Roots of a nonlinear equation: by the method in `newton`, or by PETSc's own through `snes`."""

"""The user's variational problem, as a model from its uncertain inputs to its solution.

`forms` checks the call, and `inputs` turns `uncertain={...}` into random variables. An `Equation`
is a private, compiled copy of the forms and of the conditions in `dirichlet`. A `PdeModel` solves
it: in full for samples, or at one point with its derivatives, which is a `Linearisation`. Both use
the method in `newton`, whose linear systems `steps` solves; `snes` hands the work to PETSc instead.
"""

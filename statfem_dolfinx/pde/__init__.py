"""The user's variational problem, as a model from its uncertain inputs to its solution.

`calls`, `problem` and `forms` check the call, and `inputs` turns `uncertain={...}` into random
variables. An `Equation` is a private, compiled copy of the forms, of the conditions in `dirichlet`
and of the `null_space`; `assemblers` and `block_conditions` hide from it whether they are in
blocks. A `PdeModel` solves it: in full for samples, or at one point with its derivatives, which is
a `Linearisation`. Both use the method in `newton`, whose linear systems `steps` solves; `snes`
hands the work to PETSc instead.
"""

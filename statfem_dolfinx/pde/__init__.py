"""The user's variational problem, as a model from its uncertain inputs to its solution.

`calls`, `problem` and `forms` check the call, and `inputs` turns `uncertain={...}` into random
variables, with `field_inputs` and `origins` for those that priors share. An `Equation` is a
private, compiled copy of the forms, in `blocks` or not, of the conditions in `dirichlet` and of the
`null_space`. A `PdeModel` solves it: in full for samples, or at one point with its derivatives,
which is a `Linearisation`. `steps` solves the linear systems of both, and those of the methods in
`nonlinear`. `vibration` is the eigenproblem of a stiffness and a mass.
"""

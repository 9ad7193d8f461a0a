"""UFL expressions evaluated at any points of the cells.

FFCx evaluates only at reference points that are fixed when it compiles, and each sensor has its
own. Here `program` turns an expression into a list of NumPy operations, `terminals` tabulates its
Functions and the geometry with Basix, and `evaluation` runs the list on batches of points.
`quadrature` fits the Functions that are known only at quadrature points, and `position` evaluates
Python functions of x in the same way.
"""

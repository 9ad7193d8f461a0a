"""Small linear Gaussian models in time, as dense arrays that are the same on every rank.

`kalman` filters, `smoother` goes back through the run, and `regression` finds the unknowns that
are fixed in time. Nothing here communicates.
"""

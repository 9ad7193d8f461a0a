"""A declared problem as a `Field`, with no knowledge of sensors.

Each prior builds the `PdeModel` of the user's forms and uncertain inputs. `linearised` expands it
to first order, `chaos` projects it on Hermite polynomials, and `monte_carlo` solves it for samples,
whose statistics `moments` gathers.
"""

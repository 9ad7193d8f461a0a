"""Quantities that are not linear, such as a von Mises stress, and a field's largest value.

An `exact` quantity can be evaluated for any values of the field and its inputs. `sampled` does so
for joint samples, and `chaos` at the points of a sparse grid. `checks` does so for a few samples,
to tell whether the first-order expansion will do. `maximum` samples a field's largest value.
"""

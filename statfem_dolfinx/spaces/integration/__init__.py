"""Integrals of UFL expressions over a user's regions.

`region` turns a measure and an integrand into a form. For interior facets it asks `facets` for the
cells on either side, and `integrands` rewrites the expression so that FFCx accepts it.
"""

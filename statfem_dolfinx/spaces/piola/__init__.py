"""Elements under a Piola map: Raviart-Thomas, Brezzi-Douglas-Marini and Nédélec.

Their unknowns are moments, such as the flux through a facet, and their signs and order depend on
the partition. `maps` goes between those and values at points, cell by cell. `nodes` gives the
discontinuous Lagrange space in which such a field has its standard deviation and is saved.
"""

"""Measured heights of a terrain, filled in from 400 of them.

With no physics, statFEM is Gaussian process regression: y = β + s + e, with a constant β, a Matérn
field s and noise e. The field's σ and length, and the noise, are unknown. The heights are the US
Geological Survey's, of the Jacksboro fault in Tennessee, from Matplotlib's sample data. The map is
scored on 2,000 heights that it has not seen.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib import cbook

import statfem_dolfinx as sf

heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][119::-1, :150]
# A step of the grid is 3 arc seconds, which is this many km to the east and to the north.
points = np.indices(heights.T.shape).reshape(2, -1).T * [0.0745, 0.0925]
heights = heights.T.ravel()
order = np.random.default_rng(0).permutation(len(heights))
used, unseen = order[:400], order[400:2400]

domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], points[-1]], [75, 75])
V = fem.functionspace(domain, ("Lagrange", 1))
prior = sf.random_field(V, sf.Matern(sf.Free(), sf.Free()))
data = sf.Observations(points[used], heights[used], noise=sf.Free())
post = sf.fit(prior, data, trend="constant")

predicted = post.response.at(points[unseen])
errors = predicted.mean - heights[unseen]
band = 1.96 * np.hypot(predicted.std, post.hyperparameters["noise"])
error, inside = np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < band)
if MPI.COMM_WORLD.rank == 0:
    print(post, f"\nRMS error {error:.0f} m, with {inside:.0%} in the 95% band")

sf.plot({"height, m": post.response}, "terrain.png", observations=data, overwrite=True)

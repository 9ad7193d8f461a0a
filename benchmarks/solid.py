"""The whole job on a 3D part, and fits to many readings."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import statfem_dolfinx as sf

sys.path.append(str(Path(__file__).parents[1] / "demos"))

import solid_part

import problems


def plain_solve(clock, cells):
    part = solid_part.cantilever(cells)
    with clock("solve"):
        part.solve(*part.forms())


def readings(clock, cells):
    """The sensors' values, made apart so that the truth's solve counts in no job's memory."""
    part = solid_part.cantilever(cells)
    data = solid_part.synthetic_readings(part, part.truth(), 20)
    return [*data.points.T, *data.values.T]


def job(clock, cells, nu, table, random_modulus=False, method="fit"):
    part, columns = solid_part.cantilever(cells), np.load(table)
    data = sf.Observations(columns[:3].T, columns[3:].T, solid_part.NOISE)
    with clock("prior"):
        if random_modulus:
            part.E = fem.Function(fem.functionspace(part.mesh, ("Lagrange", 1)))
            part.E.x.array[:] = solid_part.MODULUS
            uncertain = {
                part.E: sf.Matern(0.05 * solid_part.MODULUS, 50.0, 1.5),
                part.load: sf.Normal(0.1),
            }
            prior = sf.pde_prior(*part.forms(), bcs=part.bcs, uncertain=uncertain)
        else:
            prior = part.prior()
    with clock("fit"):
        response = solid_part.fuse(prior, data, nu, getattr(sf, method)).response
    with clock("mean and std"):
        _ = response.mean, response.std()
    with clock("stress"):
        response.derive(part.stress).std()


def scattered_fit(clock, cells, points):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    where, values = problems.scattered(points)
    with clock("fit"):
        data = sf.Observations(where, values, sf.Free())
        posterior = sf.fit(sf.random_field(V, sf.Matern(sf.Free(), sf.Free())), data)
    noise, sigma, length = (
        posterior.hyperparameters[x] for x in ("noise", "prior.sigma", "prior.length")
    )
    with clock("condition"):
        prior, data = (
            sf.random_field(V, sf.Matern(sigma, length)),
            sf.Observations(where, values, noise),
        )
        evidence = sf.condition(prior, data, method=posterior.method).log_evidence
    return {"log evidence": evidence}

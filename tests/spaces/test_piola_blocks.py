"""Raviart-Thomas elements as blocks, in Dirichlet conditions and as uncertain coefficients."""

from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

from piola import shuffled_mesh, values_at
from support import COMM, assert_close, constant, lagrange

X = np.array([[0.21, 0.33], [0.72, 0.41], [0.45, 0.83]])


def sealed(comm=COMM, cells=2):
    """Darcy flow with q·n = U x·n on the boundary. A multiplier is the source, so q = U x."""
    domain = shuffled_mesh("triangle", comm, cells)
    elements = [("RT", 1), ("DG", 0), basix.ufl.real_element("triangle", ())]
    spaces = [fem.functionspace(domain, x) for x in elements]
    W = ufl.MixedFunctionSpace(*spaces)
    (q, p, s), (r, v, t) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    terms = [(q, r), (-p, ufl.div(r)), (-ufl.div(q), v), (s, v), (p, t)]
    a = sum(ufl.inner(*x) * ufl.dx for x in terms)
    L = ufl.inner(constant(domain, 0.0), v) * ufl.dx
    g, U = fem.Function(spaces[0]), constant(domain, 2.0)
    g.interpolate(lambda x: x[:2])
    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(spaces[0], 1, facets))
    return SimpleNamespace(spaces=spaces, a=a, L=L, g=g, U=U, bc=bc)


@pytest.mark.parallel
def test_an_uncertain_amplitude_of_a_flux_beside_a_multiplier(folder):
    m = sealed()
    prior = sf.pde_prior(m.a, m.L, bcs=[(m.U, m.bc)], uncertain={m.U: sf.Normal(0.5)})
    data = sf.Observations(X[:1], [5.2], 1.0, quantity=lambda w: ufl.div(ufl.split(w)[0]))
    solution, std = sf.condition(prior, data).solution, 0.5 / np.sqrt(2)
    assert_close(solution.sub(0).at(X).mean, 2.3 * X)
    assert_close(values_at(solution.std().sub(0).collapse(), X), std * X)
    assert_close([float(solution.sub(2).mean), float(solution.sub(2).std())], [4.6, 2 * std])
    sf.save(folder / "blocks.npz", solution, samples=4)
    loaded = sf.load(folder / "blocks.npz", sealed(MPI.COMM_SELF).spaces)
    assert_close(loaded.sub(0).at(X).mean, 2.3 * X)
    assert_close(float(loaded.sub(2).mean), 4.6)


def test_a_random_flux_on_the_boundary_sets_the_source():
    # The source is the outflow, and each of the two random components is a multiple of x or y.
    m = sealed()
    kernel = sf.Kernel(lambda x, y: (x * y).sum(axis=-1), [0.3, 0.4])
    source = sf.pde_prior(m.a, m.L, bcs=[m.bc], uncertain={m.g: kernel}).sub(2)
    assert_close([float(source.mean), float(source.std())], [2.0, 0.5])


@pytest.mark.long
def test_the_std_on_a_whole_mesh_is_that_at_points():
    m = sealed(cells=24)
    f = fem.Function(lagrange(m.g.function_space.mesh))
    L = ufl.inner(f, m.L.arguments()[0]) * ufl.dx
    prior = sf.pde_prior(m.a, L, bcs=[m.bc], uncertain={f: sf.Matern(1.0, 0.3)})
    data = sf.Observations(X, X, 0.01, quantity=lambda w: ufl.split(w)[0])
    for method in ("sensor", "sparse"):
        options = {"discrepancy": [sf.Matern(0.02, 0.4), None, None], "method": method}
        flux = sf.condition(prior, data, **options).response.sub(0)
        std = flux.std(tolerance=0)
        V = std.function_space
        nodes = V.tabulate_dof_coordinates()[V.dofmap.list[:2]]
        # Just inside their cells, since the flux jumps between them.
        points = COMM.bcast(
            (nodes + 1e-5 * (nodes.mean(axis=1, keepdims=True) - nodes)).reshape(-1, 3)
        )
        assert_close(
            flux.at(points).std,
            COMM.bcast(std.x.array.reshape(-1, 2)[V.dofmap.list[:2].ravel()]),
            1e-4,
        )


@pytest.mark.long
def test_infer_on_a_flux_agrees_with_the_same_field_on_lagrange_elements():
    # RT2 holds the linear vectors, so both spaces describe one model.
    domain, results = shuffled_mesh("triangle"), []
    linear = sf.Kernel(lambda x, y: 1 + (x * y).sum(axis=-1), sf.Free())
    points = np.random.default_rng(0).uniform(0.05, 0.95, (12, 2))
    data = sf.Observations(points, points[:, ::-1] + 0.05 * np.sin(40 * points), sf.Free())
    for element in (("RT", 2), ("P", 2, (2,))):
        posterior = sf.infer(sf.random_field(fem.functionspace(domain, element), linear), data)
        field = posterior.response
        there = [values_at(x, X) for x in (field.mean, field.std(tolerance=0), field.quantile(0.9))]
        results.append((posterior.log_evidence, field.at(X).std, *there))
    for mapped, plain in zip(*results, strict=True):
        assert_close(mapped, plain, 1e-5)

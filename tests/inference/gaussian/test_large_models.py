"""What takes over when the plain way would not fit: sampling, iteration, groups and refusals."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import statfem_dolfinx as sf
from statfem_dolfinx.linalg import solver
from statfem_dolfinx.linalg.factors import factor
from statfem_dolfinx.linalg.groups import group_count
from statfem_dolfinx.linalg.selected import inverse as selected

from support import (
    COMM,
    assert_close,
    constant,
    everywhere,
    lagrange,
    poisson,
    poisson_prior,
    square,
)

RNG = np.random.default_rng(0)
DATA = sf.Observations(RNG.random((12, 2)), RNG.normal(0.05, 0.01, 12), 1e-3)


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_a_std_that_does_not_fit_is_sampled_and_says_so(method, monkeypatch):
    prior = poisson_prior(lagrange(square(16)))
    exact = sf.condition(prior, DATA, method=method).solution.std()
    assert exact.relative_standard_error == 0
    monkeypatch.setattr(selected, "memory_per_rank", lambda comm: 1e3)
    field = sf.condition(poisson_prior(prior.function_space), DATA, method=method).solution
    with pytest.raises(sf.InputError, match=r"GB a rank.*tolerance above zero"):
        field.std(tolerance=0)
    truth, fallback, plain = everywhere(exact)[0], field.std(), field.std(samples=1000)
    assert 0 < fallback.relative_standard_error < 0.005 / 3
    np.testing.assert_allclose(everywhere(fallback)[0], truth, rtol=0.005)
    errors = everywhere(plain)[0][truth > 0] / truth[truth > 0] - 1
    assert 0.5 < np.sqrt(np.mean(errors**2)) / plain.relative_standard_error < 1.6


def test_an_iterative_solver_gives_the_direct_answer():
    V = lagrange(mesh.create_box(COMM, [[0, 0, 0], [2, 1, 1]], [8, 4, 4]), 1, (3,))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a, L = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx
    wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    bcs = [fem.dirichletbc(constant(V.mesh, (0, 0, 0)), wall, V)]
    data = sf.Observations([[1.5, 0.5, 0.5], [2, 1, 0.2]], [[0, 0, 1], [0.1, np.nan, 2]], 0.1)
    posteriors = []
    for options in (None, {"ksp_type": "cg", "pc_type": "gamg", "ksp_max_it": 60}):
        uncertain = {f: sf.Matern(1.0, 0.8, 0.5, petsc_options=options)}
        prior = sf.pde_prior(a, L, bcs=bcs, uncertain=uncertain, petsc_options=options)
        posteriors.append(sf.condition(prior, data))
    direct, iterative = (x.solution.at([[1, 0.5, 0.5]]) for x in posteriors)
    assert_close([iterative.mean, iterative.std], [direct.mean, direct.std], 1e-7)
    assert posteriors[1].log_evidence == pytest.approx(posteriors[0].log_evidence, abs=1e-7)
    with pytest.raises(sf.InputError, match="only MUMPS"):
        _ = sf.condition(prior, data, method="sparse").log_evidence


def test_options_come_from_the_database_too_and_a_failed_iteration_is_an_error():
    p, options = poisson(lagrange(square(20))), PETSc.Options("statfem_pde_")
    options["pc_type"], options["ksp_max_it"] = "jacobi", 3
    try:
        with pytest.raises(sf.InputError, match="failed after 3 iterations"):
            sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={})
        assert options.getAll() == {"pc_type": "jacobi", "ksp_max_it": "3"}
    finally:
        del options["pc_type"], options["ksp_max_it"]


@pytest.mark.parallel
def test_a_factorisation_that_cannot_fit_is_refused_with_an_alternative(monkeypatch):
    monkeypatch.setattr(factor, "memory_per_rank", lambda comm: 1e3)
    with pytest.raises(sf.InputError, match=r"would need about .* GB.*gamg"):
        poisson_prior(lagrange(square(20)))


@pytest.mark.parallel
def test_a_factor_too_large_to_copy_is_shared_with_the_same_answer(monkeypatch):
    V = lagrange(square(10))
    copied = sf.condition(poisson_prior(V), DATA).solution.at([[0.5, 0.5]])
    monkeypatch.setattr(factor, "_MEMORY_SHARE_FOR_COPIES", 0.0)
    shared = sf.condition(poisson_prior(V), DATA).solution.at([[0.5, 0.5]])
    assert_close([shared.mean, shared.std], [copied.mean, copied.std])


@pytest.mark.parametrize(
    ("ranks", "size", "groups"), [(2, 1, 2), (2, 1.5, 1), (12, 3.5, 3), (1000, 1, 10), (3, 9, 1)]
)
def test_groups_are_as_many_as_memory_allows(ranks, size, groups):
    assert group_count(ranks, size, 1.0) == groups


@pytest.fixture
def new_solvers(monkeypatch):
    """The options prefix and extra workspace of each analysis."""
    calls, original = [], solver._new_ksp

    def recording(mat, layout, settings, controls):
        calls.append((settings.prefix, controls["mat_mumps_icntl_14"]))
        return original(mat, layout, settings, controls)

    monkeypatch.setattr(solver, "_new_ksp", recording)
    return calls


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_a_fit_orders_each_pattern_once_and_leaves_earlier_posteriors_whole(method, new_solvers):
    prior = sf.random_field(lagrange(square(8)), sf.Matern(0.05, sf.Free()))
    data = sf.Observations(DATA.points, DATA.values, 0.01)
    first = sf.fit(prior, data, method=method)
    assert len(new_solvers) == {"sensor": 1, "sparse": 2}[method]
    length = first.hyperparameters["prior.length"]
    sf.fit(prior, sf.Observations(DATA.points, DATA.values - 0.05, 0.001), method=method)
    again = sf.condition(sf.random_field(prior.function_space, sf.Matern(0.05, length)), data)
    assert_close(first.response.at(DATA.points).cov, again.response.at(DATA.points).cov)


@pytest.mark.long
@pytest.mark.serial
def test_too_little_workspace_is_retried(new_solvers, monkeypatch):
    monkeypatch.setattr(solver, "_EXTRA_WORKSPACE_PERCENT", (0, 400))
    prior, rng = sf.random_field(lagrange(square(60)), sf.Matern(1, 0.3)), np.random.default_rng(1)
    data = sf.Observations(rng.random((2000, 2)), rng.normal(size=2000), 1e-4)
    posterior = sf.condition(prior, data, method="sparse")
    assert new_solvers[:2] == [("statfem_sparse_", 0), ("statfem_sparse_", 400)]
    assert posterior.log_evidence == pytest.approx(
        sf.condition(prior, data, method="sensor").log_evidence, rel=1e-6
    )


@pytest.mark.long
def test_solvers_of_meshes_that_are_gone_are_freed():
    for _ in range(400):
        field = sf.random_field(lagrange(mesh.create_unit_interval(COMM, 8)), sf.Matern(1, 1, 1.5))
        posterior = sf.condition(field, sf.Observations([0.5], [1.0], 1e-3), method="sparse")
    assert posterior.response.at([0.5]).mean == pytest.approx(1.0, abs=1e-5)


def test_the_std_at_many_points_is_that_at_few():
    prior = poisson_prior(lagrange(square(12), 2), sf.Matern(1.0, 0.4, 1.5))
    data, points = (
        sf.Observations(DATA.points, DATA.values, 1e-3),
        np.random.default_rng(2).random((5000, 2)),
    )
    flux = sf.condition(prior, data, discrepancy=sf.Matern(0.01, 0.3, 2.0)).response.derive(
        ufl.grad
    )
    assert_close(
        flux.at(points).std[:10], np.sqrt(flux.at(points[:10]).cov.diagonal()).reshape(10, 2)
    )

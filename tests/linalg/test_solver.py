import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc

import statfem_dolfinx as sf
from statfem_dolfinx.linalg import layout, mumps, solver
from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.linalg.groups import RankGroups
from statfem_dolfinx.linalg.layout import Layout, chunks
from statfem_dolfinx.linalg.options import temporary_options
from statfem_dolfinx.linalg.solver import Settings, Solver
from statfem_dolfinx.linalg.sparse import Sparse

from support import COMM, assert_close, lagrange, poisson, poisson_prior, square

IS_REAL = np.dtype(PETSc.ScalarType).kind == "f"


def laplacian(nodes, dimension=2, shift=0.0):
    """Finite differences, less `shift` times their lowest eigenvalue; and the eigenvalues."""
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (nodes, nodes))
    spectrum = 2 - 2 * np.cos(np.pi * np.arange(1, nodes + 1) / (nodes + 1))
    matrix, values = line, spectrum
    for _ in range(dimension - 1):
        matrix, values = scipy.sparse.kronsum(matrix, line), np.add.outer(values, spectrum)
    matrix = scipy.sparse.csr_array(matrix - shift * values.min() * scipy.sparse.eye(values.size))
    return matrix, values.ravel() - shift * values.min()


def distributed(matrix):
    rows = Layout.even(COMM, matrix.shape[0])
    return Sparse(matrix[rows.mine], rows, rows)


def assert_solves(ready, matrix, columns=2):
    rows = Layout.even(COMM, matrix.shape[0])
    expected = np.random.default_rng(0).normal(size=(rows.size, columns))
    assert_close(rows.gather(ready.solve((matrix @ expected)[rows.mine], False)), expected, 1e-7)


@pytest.mark.skipif(not IS_REAL, reason="MUMPS counts only real pivots")
@pytest.mark.parametrize("structure", ["definite", "symmetric"])
@pytest.mark.parametrize(
    "nodes",
    # The larger has a last front that MUMPS hands to ScaLAPACK on several ranks.
    [pytest.param(5, marks=pytest.mark.parallel), pytest.param(34, marks=pytest.mark.long)],
)
def test_a_negative_eigenvalue_is_counted_on_any_number_of_ranks(structure, nodes):
    ready = Solver()
    for shift, count in ((1.05, 1), (0.9, 0)):
        matrix, values = laplacian(nodes, 3, shift)
        ready.set_up(distributed(matrix), Settings(structure, "test_", dimension=3))
        assert ready.logdet == pytest.approx(np.log(np.abs(values)).sum(), rel=1e-10)
        assert ready.negative_pivots == count
        assert_solves(ready, matrix)


def test_pivots_off_the_diagonal_are_not_taken_for_negative_ones():
    matrix, ready = scipy.sparse.csr_array([[1e-6, 1e-2], [1e-2, 1e3]]), Solver()
    matrix = scipy.sparse.block_diag([matrix, matrix[::-1, ::-1]], "csr")
    ready.set_up(distributed(matrix), Settings("symmetric", "test_", {"pc_type": "lu"}))
    assert ready.negative_pivots == 0


@pytest.mark.serial
@given(st.integers(1, 2**31 - 1), st.integers(1, 2000), st.integers(1, 5000))
def test_chunks_cover_the_columns_and_can_be_indexed_in_32_bits(rows, ranks, columns):
    parts = [range(columns)[x] for x in chunks(columns, rows, SimpleNamespace(size=ranks))]
    assert [column for part in parts for column in part] == list(range(columns))
    assert max(map(len, parts)) * rows < 2**31


def test_a_block_too_wide_for_petsc_is_solved_in_parts(monkeypatch):
    matrix, ready, widths, wrap = laplacian(5)[0], Solver(), [], solver._as_dense
    monkeypatch.setattr(layout, "_MOST_BLOCK_ENTRIES", 99)
    monkeypatch.setattr(solver, "_as_dense", lambda *x: widths.append(x[0].shape[1]) or wrap(*x))
    ready.set_up(distributed(matrix), Settings("definite", "test_"))
    assert_solves(ready, matrix, columns=7)
    assert max(widths) == 3


@pytest.mark.parallel
@given(st.integers(1, 7), st.integers(0, 7))
def test_groups_get_whole_columns_and_give_them_back(size, columns):
    rows, whole = Layout.even(COMM, size), np.arange(1.0 * size * columns).reshape(size, columns)
    groups = RankGroups(rows, COMM.size)
    shared = groups.share(whole[rows.mine])
    assert np.array_equal(shared, np.array_split(whole, COMM.size, axis=1)[COMM.rank])
    assert np.array_equal(groups.collect(shared, columns), whole[rows.mine])


def test_a_copy_of_the_values_is_freed_before_the_factorisation(monkeypatch):
    copies, alive, arrays, new_ksp = [], [], Sparse.petsc_arrays, solver._new_ksp

    def watched(matrix):
        pointers, indices, values = arrays(matrix)
        values = values.copy()
        copies.extend([weakref.ref(matrix), weakref.ref(values)])
        return pointers, indices, values

    def checked(*arguments):
        alive.extend(copy() is not None for copy in copies)
        return new_ksp(*arguments)

    monkeypatch.setattr(Sparse, "petsc_arrays", watched)
    monkeypatch.setattr(solver, "_new_ksp", checked)
    matrix, values = laplacian(4)
    factor = Factor(distributed(matrix), Settings("definite", "test_"))
    assert factor.logdet == pytest.approx(np.log(values).sum()) and alive == [False, False]


@pytest.mark.parallel
def test_a_solver_that_is_set_up_again_follows_the_new_settings():
    matrix, ready = laplacian(8)[0], Solver()
    hopeless = {"pc_type": "jacobi", "ksp_max_it": 2}
    for options, in_database in ((hopeless, {}), ({}, hopeless)):
        with temporary_options("test_", {}, in_database):
            ready.set_up(distributed(matrix), Settings("definite", "test_", options))
        with pytest.raises(sf.InputError, match="failed after 2 iterations"):
            assert_solves(ready, matrix)
        ready.set_up(distributed(matrix), Settings("definite", "test_", {"pc_type": "jacobi"}))
        assert_solves(ready, matrix)
    ready.set_up(distributed(matrix), Settings("definite", "test_"))
    skewed = scipy.sparse.csr_array(matrix + 0.5 * scipy.sparse.triu(matrix, 1))
    ready.set_up(distributed(skewed), Settings("general", "test_"))
    assert_solves(ready, skewed)


def test_multigrids_inner_options_hold_for_every_matrix_and_leave_no_trace():
    options = {
        "pc_type": "gamg",
        "pc_gamg_reuse_interpolation": False,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_pc_type": "sor",
    }
    before, ready = PETSc.Options().getAll(), Solver()
    for shift in (0.0, 0.5):
        matrix = laplacian(20, shift=shift)[0]
        ready.set_up(distributed(matrix), Settings("definite", "test_", options))
        assert_solves(ready, matrix)
        smoother = ready._ksp.getPC().getMGSmoother(1)
        assert (smoother.getType(), smoother.getPC().getType()) == ("richardson", "sor")
        assert PETSc.Options().getAll() == before


def test_options_are_those_given_even_if_the_dict_changes_before_the_first_solve():
    matrix, options = laplacian(8)[0], {"pc_type": "jacobi", "ksp_max_it": 2}
    factor = Factor(distributed(matrix), Settings("definite", "test_", options))
    options.clear()
    with pytest.raises(sf.InputError, match="failed after 2 iterations"):
        factor.solve(np.ones((factor.layout.owned, 1)))


@pytest.mark.serial
def test_the_database_is_restored_after_an_error_too():
    database, theirs = PETSc.Options("test_"), {"flag": None, "kept": "1", "overridden": "2"}
    with temporary_options("test_", {}, theirs):
        ours, users = {"kept": 5, "new": 6}, {"flag": "x", "overridden": 7}
        with pytest.raises(ZeroDivisionError), temporary_options("test_", ours, users):
            assert database.getAll() == {"flag": "x", "kept": "1", "overridden": "7", "new": "6"}
            raise ZeroDivisionError
        assert database.getAll() == theirs
    assert database.getAll() == {}


def test_a_petsc_without_mumps_gets_advice_that_works(monkeypatch):
    V, data = lagrange(square(6)), sf.Observations([[0.3, 0.4]], [0.05], 1e-3)
    expected = sf.condition(poisson_prior(V), data).response.at([[0.5, 0.5]])
    expected = [expected.mean, expected.std]  # which lets go of MUMPS's factor
    monkeypatch.setattr(mumps, "is_available", lambda: False)
    with pytest.raises(sf.InputError, match=r"without MUMPS.*gamg.*method='sensor'"):
        poisson_prior(V)
    p, options = poisson(V), {"pc_type": "gamg"}
    uncertain = {p.f: sf.Matern(1.0, 0.4, petsc_options=options)}
    prior = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain=uncertain, petsc_options=options)
    found = sf.condition(prior, data, method="sensor").response.at([[0.5, 0.5]])
    assert_close([found.mean, found.std], expected, 1e-7)

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from statfem_dolfinx.linalg.layout import Layout
from statfem_dolfinx.linalg.selected.dissection import dissect
from statfem_dolfinx.linalg.selected.pencil import Resolvent, selected_entries
from statfem_dolfinx.linalg.selected.separators import vertex_cover
from statfem_dolfinx.linalg.sparse import Sparse

from support import COMM, assert_close


@settings(max_examples=10)
@given(st.sampled_from([1, 2, 40, 400]), st.integers(1, 3), st.integers(1, 4), st.integers(0, 99))
def test_resolvents_on_random_graphs_match_dense_powers(size, dimension, powers, seed):
    rng = np.random.default_rng(seed)
    points = np.pad(rng.random((size, dimension)), ((0, 0), (0, 3 - dimension)))
    points = points[np.argsort(points[:, 0] + rng.normal(0, 0.1, size))]
    near = cdist(points, points) < (2 / size) ** (1 / dimension)
    halves = rng.random((2, size, size)) * near * (rng.random((size, size)) < 0.7)
    L, M = (x + x.T + np.diag(1 + (x + x.T).sum(axis=1)) for x in halves)
    terms = [Resolvent(1.0, 0.0, tuple(rng.normal(size=powers))), Resolvent(0.5, 2.0, (-1.5,))]
    parts = []
    for a, b, weights in terms:
        inverse = np.linalg.inv(a * L + b * M)
        parts += [
            w * np.linalg.matrix_power(inverse @ M, j) @ inverse for j, w in enumerate(weights)
        ]

    mine = Layout.even(COMM, size).mine
    layout = Layout(COMM, len(points[mine]), lambda: points[mine])
    L, M, pattern = (Sparse.from_block(x[mine], layout, layout) for x in (L, M, 1.0 * near))
    upper, sizes = selected_entries(L, M, terms, pattern)
    found = layout.gather(upper.csr.toarray())
    assert ((found != 0) == np.triu(near)).all()
    assert_close(found, np.triu(sum(parts) * near), 1e-12)
    assert_close(layout.gather(sizes), np.abs(parts).sum(axis=0).diagonal(), 1e-12)


@pytest.mark.serial
@pytest.mark.parametrize("cells", [14, 15, 16, 17])
def test_a_cut_through_quadratic_cells_is_one_layer_of_nodes(cells):
    grid = np.indices((2 * cells + 1, 5)).reshape(2, -1).T
    corners = 2 * np.indices((cells, 2)).reshape(2, -1).T
    holds = (np.abs(grid[:, None] - corners - 1) <= 1).all(axis=2).astype(int)
    i, j = (holds @ holds.T).nonzero()
    count, points = len(grid), np.pad(grid, ((0, 0), (0, 1))).astype(float)
    order = dissect(Layout(COMM, count), np.arange(count), points, np.zeros(count, bool), i, j)
    assert np.diff(order.fronts[0][-1]) == 5


@pytest.mark.serial
@given(st.integers(0, 999), st.integers(1, 14))
def test_the_vertex_cover_is_as_small_as_any(seed, count):
    left, right = np.random.default_rng(seed).integers(5, size=(2, count)) + np.array([[0], [5]])
    cover = vertex_cover(left, right)
    assert (np.isin(left, cover) | np.isin(right, cover)).all()
    subsets = np.indices([2] * 10).reshape(10, -1).T
    assert len(cover) == subsets[(subsets[:, left] | subsets[:, right]).all(axis=1)].sum(1).min()


@pytest.mark.parallel
def test_a_cut_between_ranks_is_one_layer_whoever_owns_its_nodes():
    grid = np.indices((8 * COMM.size + 1, 9)).reshape(2, -1).T
    jitter = np.random.default_rng(0).uniform(-0.1, 0.1, len(grid))
    owners = ((grid[:, 0] + jitter) // 8).clip(0, COMM.size - 1)
    grid, owners = grid[owners.argsort()], np.sort(owners)
    corners = 2 * np.indices((4 * COMM.size, 4)).reshape(2, -1).T
    holds = (np.abs(grid[:, None] - corners - 1) <= 1).all(axis=2).astype(int)
    mine = owners == COMM.rank
    count, points = int(mine.sum()), np.pad(grid[mine], ((0, 0), (0, 1))).astype(float)
    edges = (holds[mine] @ holds.T).nonzero()
    order = dissect(Layout(COMM, count), np.arange(count), points, np.zeros(count, bool), *edges)
    between = sum(int(np.diff(fronts).sum()) for fronts in order.fronts[1:])
    assert COMM.allreduce(between) == 9 * (COMM.size - 1)

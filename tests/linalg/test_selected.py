import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from statfem_dolfinx.linalg.blocks import BlockSystem, Numbering
from statfem_dolfinx.linalg.layout import Layout
from statfem_dolfinx.linalg.selected.inverse import inverse_diagonal
from statfem_dolfinx.linalg.sparse import Sparse

from support import COMM, assert_close


@settings(max_examples=12)
@given(st.sampled_from([1, 2, 40, 400]), st.integers(1, 3), st.integers(0, 99))
def test_saddle_systems_on_random_graphs_match_the_dense_inverse(size, dimension, seed):
    rng = np.random.default_rng(seed)
    points = np.pad(rng.random((size, dimension)), ((0, 0), (0, 3 - dimension)))
    points = points[np.argsort(points[:, 0] + rng.normal(0, 0.1, size))]
    near = cdist(points, points) < (2 / size) ** (1 / dimension)
    A = rng.normal(size=near.shape) * near + np.diag(2.0 + near.sum(axis=1))
    P = rng.normal(size=near.shape) * near * (rng.random((size, 1)) < 0.5)
    mine = Layout.even(COMM, size).mine
    layout = Layout(COMM, len(points[mine]), lambda: points[mine])

    def sparse(dense):
        return Sparse.from_block(dense[mine], layout, layout)

    system = BlockSystem(COMM)
    u, multiplier = system.unknown(layout), system.unknown(layout)
    system.add(multiplier, [(1.0, sparse(A), u), (-1.0, None, multiplier)])
    numbering = Numbering(COMM, system.unknowns)
    probes = numbering.matrix_of([(1.0, sparse(P), u)], layout)
    found = inverse_diagonal(numbering.assemble(system), numbering, probes)
    assert_close(layout.gather(found), ((P @ np.linalg.inv(A)) ** 2).sum(axis=1), 1e-11)

import numpy as np
import pytest
from petsc4py import PETSc

from statfem_dolfinx.linalg.layout import Layout
from statfem_dolfinx.linalg.spectral.eigen import leading_eigenpairs

from support import COMM, assert_close

SIZE, COUNT = 320, 6


def eigenpairs(in_blocks):
    """For a matrix of known spectrum with a repeated eigenvalue; and each block it was given."""
    rows, values = Layout.even(COMM, SIZE), 0.3 * 0.7 ** np.arange(SIZE)
    values[2] = values[1]
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
    matrix, blocks = (axes * values) @ axes.T, []

    def product(block):
        blocks.append(rows.gather(block))
        return matrix[rows.mine] @ blocks[-1]

    keys = rows.indices.astype(np.uint64)
    found, vectors = leading_eigenpairs(product, rows, keys, COUNT, in_blocks=in_blocks)
    vectors = rows.gather(vectors)
    assert_close(found, values[:COUNT], 1e-10)
    assert_close(vectors @ vectors.T, axes[:, :COUNT] @ axes[:, :COUNT].T, 1e-7)
    return vectors, blocks


@pytest.mark.parallel
def test_both_methods_give_the_same_vectors_and_leave_no_options():
    before = PETSc.Options().getAll()
    assert_close(eigenpairs(False)[0], eigenpairs(True)[0], 1e-7)
    assert PETSc.Options().getAll() == before


def test_block_davidson_multiplies_no_direction_twice():
    directions = np.hstack(eigenpairs(True)[1])
    assert_close(directions.T @ directions, np.eye(directions.shape[1]), 1e-8)

"""Raviart-Thomas, Brezzi-Douglas-Marini and Nédélec elements, against DOLFINx's own evaluation."""

import numpy as np
import pytest
from dolfinx import fem

import statfem_dolfinx as sf
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.piola.nodes import from_nodes, node_space, to_nodes
from statfem_dolfinx.spaces.space import Space

from piola import shuffled_mesh, values_at
from support import COMM, assert_close

FAST = [("RT", "triangle", 2), ("N1curl", "tetrahedron", 2), ("RT", "quadrilateral", 2)]
OTHERS = [
    ("RT", "triangle", 1), ("BDM", "triangle", 2), ("N1curl", "triangle", 3),
    ("N2curl", "triangle", 1), ("RT", "tetrahedron", 2), ("BDM", "tetrahedron", 1),
    ("N2curl", "tetrahedron", 2), ("N1curl", "quadrilateral", 1), ("BDM", "quadrilateral", 2),
    ("RT", "hexahedron", 2), ("N1curl", "hexahedron", 2),
    ("RT", "curved", 2), ("N1curl", "curved", 2),
]  # fmt: skip
CASES = [
    *(pytest.param(x, marks=pytest.mark.parallel, id="-".join(map(str, x))) for x in FAST),
    *(pytest.param(x, id="-".join(map(str, x))) for x in OTHERS),
]


@pytest.fixture(scope="module", params=CASES)
def V(request):
    family, cell, degree = request.param
    return fem.functionspace(shuffled_mesh(cell), (family, degree))


def wavy(x, gdim):
    return np.array([np.sin(2 * x[0] + x[1]), x[0] * np.exp(x[1] - x[2]), 1 + x[1] * x[2]])[:gdim]


def interpolant(V, source=wavy):
    function = fem.Function(V)
    function.interpolate(lambda x: source(x, V.mesh.geometry.dim))
    return function


def inside(V):
    """A point in each of some cells."""
    geometry, cells = V.mesh.geometry, V.mesh.topology.index_map(V.mesh.topology.dim).size_local
    nodes = geometry.x[geometry.dofmaps[0][:cells]]
    weights = np.linspace(1, 2, nodes.shape[1])
    return np.concatenate(COMM.allgather(weights @ nodes / weights.sum()))[::2]


def test_a_mean_is_interpolated_and_read_as_dolfinx_does(V):
    expected, points = interpolant(V), inside(V)
    field = sf.random_field(
        V, sf.SquaredExponential(1.0, 1.0), lambda x: wavy(x, V.mesh.geometry.dim)
    )
    owned = V.dofmap.index_map.size_local
    assert_close(
        *(np.concatenate(COMM.allgather(x.x.array[:owned])) for x in (field.mean, expected))
    )
    assert_close(field.at(points).mean, values_at(expected, points))


def test_nodal_values_give_the_unknowns_back(V):
    space, function = Space(V), interpolant(V)
    rows = nodal_values(function, space, "u")[:, None]
    nodal = to_nodes(space, rows)
    assert_close(space.layout.gather(from_nodes(space, nodal)), space.layout.gather(rows))
    if space.cells.is_affine:
        copy, points = node_space(space).function(nodal[:, 0], "u"), inside(V)
        assert_close(values_at(copy, points), values_at(function, points))


def test_a_random_field_is_the_interpolant_of_its_components(V):
    # With the kernel (1 + x·y), each component is a random linear function.
    gdim, points = V.mesh.geometry.dim, inside(V)[:4]
    sigma = [1.0, 0.5, 2.0][:gdim]
    kernel = sf.Kernel(lambda x, y: 1 + (x * y).sum(axis=-1), sigma)

    def term(entry, k):
        return lambda x, _: np.outer(np.diag(sigma)[entry], [np.ones_like(x[0]), *x][k])

    functions = (interpolant(V, term(*index)) for index in np.ndindex(gdim, gdim + 1))
    root = np.array([values_at(function, points).ravel() for function in functions])
    assert_close(sf.random_field(V, kernel).at(points).cov.reshape(4 * gdim, -1), root.T @ root)

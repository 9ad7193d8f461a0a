import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from statfem_dolfinx.spaces.views import without_views

from support import assert_close, square


def element(degree, shape=None, **options):
    return basix.ufl.element("Lagrange", "triangle", degree, shape=shape, **options)


MIXED = basix.ufl.mixed_element([element(1), element(2, (2,)), element(1, (2, 2))])


@pytest.mark.parametrize(
    ("whole", "paths"),
    [
        pytest.param(MIXED, [[0], [1], [1, 1], [2], [2, 2]], marks=pytest.mark.parallel),
        (element(1, (2, 2), symmetry=True), [[0], [1], [2]]),
    ],
)
def test_a_view_becomes_the_components_of_its_parent_that_dolfinx_reads(whole, paths):
    V = fem.functionspace(square(2), whole)
    parent, other = fem.Function(V), fem.Function(V)
    parent.x.array[:] = np.random.default_rng(0).random(len(parent.x.array))
    entries = []
    for path in paths:
        view = parent
        for index in path:
            view = view.sub(index)
        entries += [view[i] if i else view for i in np.ndindex(view.ufl_shape)]
    viewed = ufl.as_vector(entries)
    assert without_views(viewed, [other]) is viewed
    rewritten = without_views(viewed, [other, parent])
    assert [x is parent for x in extract_coefficients(rewritten)] == [True]
    cells = np.arange(V.mesh.topology.index_map(2).size_local, dtype=np.int32)
    values = [
        fem.Expression(x, np.array([[0.2, 0.3]])).eval(V.mesh, cells) for x in (rewritten, viewed)
    ]
    assert_close(*values)

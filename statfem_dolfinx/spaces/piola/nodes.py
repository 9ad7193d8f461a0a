"""A space's functions as values at nodes, where its own unknowns are moments.

The standard deviation of a flux through a facet is no standard deviation of a vector, and the flux
changes sign with the partition. So statistics are taken, and files are written, at the nodes of the
discontinuous Lagrange space that holds the reference element. Everything here is collective.
"""

from collections.abc import Callable, Iterator
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices, largest, summed
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.assembly import as_real
from statfem_dolfinx.spaces.blocked import BlockedSpace, space_of
from statfem_dolfinx.spaces.elements import Scalar, is_mapped
from statfem_dolfinx.spaces.piola.maps import basis_at, moments, prepare
from statfem_dolfinx.spaces.space import Space, averaged

_ROUND_OFF = 1e-8


def has_moments(space: Space) -> bool:
    """Return whether any unknowns of a space, or of its blocks on other meshes, are moments."""
    outer = space.outer if isinstance(space, BlockedSpace) else ()
    return space.is_mapped or any(block.space.is_mapped for block in outer)


def node_space(space: Space) -> Space:
    """Return the space of a function's nodal values, which for most elements is its own."""
    if not has_moments(space):
        return space
    if "nodes" not in space.cache:
        V = (
            [_nodal(x.V) for x in space.blocks]
            if isinstance(space, BlockedSpace)
            else _nodal(space.V)
        )
        space.cache["nodes"] = space_of(V, space.cells, space.parts == 2)
    return space.cache["nodes"]


def to_nodes(space: Space, block: Array) -> Array:
    """Return a block of a space's rows, shape (owned rows, n), as one on its `node_space`."""
    return evaluation(space) @ block if has_moments(space) else block


def from_nodes(space: Space, block: Array) -> Array:
    """Return a block on a space's `node_space` as one on the space, which undoes `to_nodes`."""
    return _recovery(space) @ block if has_moments(space) else block


def are_nodal_values(space: Space, block: Array) -> bool:
    """Return whether a block on a space's `node_space` holds functions of the space itself."""
    if not has_moments(space):
        return True
    gaps, groups = to_nodes(space, from_nodes(space, block)) - block, node_space(space).row_groups
    # The rows that are merely copied have no gap, and may be in other units.
    counts = np.bincount(groups[gaps.any(axis=1)], minlength=node_space(space).groups)
    is_changed = summed(space.comm, counts)[groups] > 0
    return largest(space.comm, gaps) <= _ROUND_OFF * largest(space.comm, block[is_changed])


def evaluation(space: Space) -> Sparse:
    """Return the matrix from the rows of a space that `has_moments` to its nodal values."""
    if "evaluation" not in space.cache:
        nodes, terms = node_space(space), []
        for scalar, nodal, own, theirs in _elements(space):
            weights = np.eye(own.shape[1])
            if scalar.is_mapped:
                weights = basis_at(scalar.element.basix_element, space.cells, nodal.points)
                weights = weights.reshape(*theirs.shape, own.shape[1])
            terms.append((1.0, averaged(theirs, weights, own, nodes.dofs, space.dofs)))
        space.cache["evaluation"] = _completed(Sparse.sum(terms), nodes, space, evaluation)
    return space.cache["evaluation"]


def _recovery(space: Space) -> Sparse:
    if "recovery" not in space.cache:
        nodes, cells, terms = node_space(space), space.cells, []
        for scalar, nodal, own, theirs in _elements(space):
            weights = np.eye(theirs.shape[1])
            if scalar.is_mapped:
                element, units = scalar.element.basix_element, (1, -1, cells.gdim, len(weights))
                weights = moments(
                    element, cells, np.arange(cells.count), weights.reshape(units), nodal
                )
            terms.append((1.0, averaged(own, weights, theirs, space.dofs, nodes.dofs)))
        space.cache["recovery"] = _completed(Sparse.sum(terms), space, nodes, _recovery)
    return space.cache["recovery"]


def _completed(
    matrix: Sparse, target: Space, source: Space, of_block: Callable[[Space], Sparse]
) -> Sparse:
    """Return a matrix between the main meshes' dofs as one between rows, outer blocks included."""
    terms = [(1.0, as_real(matrix, target.layout, source.layout))]
    if isinstance(target, BlockedSpace) and isinstance(source, BlockedSpace):
        for new, old in zip(target.outer, source.outer, strict=True):
            put = Sparse.selection(target.layout.start + new.rows, target.layout).T
            pick = Sparse.selection(source.layout.start + old.rows, source.layout)
            for block in (x for x in (new, old) if x.space.is_mapped):
                pick = of_block(block.space) @ pick
            terms.append((1.0, put @ pick))
    return Sparse.sum(terms)


def _elements(space: Space) -> Iterator[tuple[Scalar, Scalar, Indices, Indices]]:
    """Yield the first entry of each element and of its nodal one, and then their cells' dofs."""
    prepare(space.cells)
    nodes, owned = node_space(space), slice(space.cells.count)
    own, theirs = space.cell_dofs(owned), nodes.cell_dofs(owned)
    for entry, (scalar, nodal) in enumerate(zip(space.scalars, nodes.scalars, strict=True)):
        if scalar.entry == 0 and not scalar.is_mirror:
            entries = nodes.scalars[entry : entry + (space.cells.gdim if scalar.is_mapped else 1)]
            places = np.stack([x.dofs for x in entries], axis=1).ravel()
            yield scalar, nodal, own[:, scalar.dofs], theirs[:, places]


def _nodal(V: fem.FunctionSpace) -> fem.FunctionSpace:
    element = _nodal_element(V.ufl_element(), V.mesh.geometry.dim)
    return V if element == V.ufl_element() else fem.functionspace(V.mesh, element)


def _nodal_element(element: Any, gdim: int) -> Any:
    if element.is_mixed:
        return basix.ufl.mixed_element([_nodal_element(x, gdim) for x in element.sub_elements])
    if not is_mapped(element):
        return element
    return basix.ufl.element("DG", element.cell_type, element.embedded_superdegree, shape=(gdim,))


def row_factors(space: Space, factors: Array) -> Array:
    """Return a factor for each owned row, given one for each entry of a value."""
    if len(factors) > 1:
        first: dict[int, float] = {}
        pairs = zip(space.scalars, factors, strict=True)
        if any(first.setdefault(int(scalar.dofs[0]), x) != x for scalar, x in pairs):
            raise InputError(
                "Entries that share their unknowns, as those of a Raviart-Thomas vector or a "
                "symmetric tensor do, cannot have different factors. Give them the same rho."
            )
    return factors[space.row_components // space.parts]

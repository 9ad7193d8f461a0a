"""The values of Functions, Constants, basis functions and the geometry at points of cells."""

from functools import cached_property
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem
from ufl import classes

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.elements import quadrature_fit, tabulated
from statfem_dolfinx.spaces.piola.maps import transformed
from statfem_dolfinx.spaces.pointwise.program import Leaf

_CELL_GEOMETRY = (
    classes.SpatialCoordinate, classes.Jacobian, classes.CellCoordinate, classes.CellOrigin,
    classes.CellVertices, classes.CellEdgeVectors, classes.CellOrientation,
    classes.ReferenceCellVolume,
)  # fmt: skip


class _Part(NamedTuple):
    """One component of an element's reference value.

    Attributes:
        element: The Basix element that it belongs to, or `None` for one number on the whole mesh.
        component: Which component of that element it is.
        dofs: Where that element's degrees of freedom are among those of a cell.
        fit: For a quadrature element, the matrix from those to the nodal values of `element`.
    """

    element: Any
    component: int
    dofs: slice
    fit: Array | None = None


def require_evaluable(leaf: Leaf, name: str) -> None:
    """Refuse a terminal that `Terminals` cannot evaluate."""
    terminal = leaf.terminal
    if isinstance(terminal, classes.GeometricFacetQuantity):
        raise InputError(
            f"{name} holds {type(terminal).__name__}, which exists only on facets. Write the "
            "direction as a vector, or take an integral or an average over ds or dS."
        )
    if not isinstance(terminal, (fem.Function, fem.Constant, *_CELL_GEOMETRY)):
        raise InputError(
            f"{name} holds UFL's {type(terminal).__name__}, which has no value at a point of "
            "these cells. Use a dolfinx Function or Constant in its place."
        )


class Terminals:
    """The terminals of an expression at a batch of points.

    Every result broadcasts to (cells, points), and what is constant in a cell is computed once.

    Args:
        cells: The mesh.
        which: Owned cells, shape (cells,).
        reference: Points of the reference cell, shape (1, points, tdim) if all cells share them
            and (cells, points, tdim) if not.
    """

    def __init__(self, cells: Cells, which: Indices, reference: Array):
        self._cells, self._which, self._reference = cells, which, reference
        self._tables: dict[tuple[int, int], tuple[Any, Array]] = {}
        self._coefficients: dict[tuple[Any, int], Array] = {}

    def value(self, leaf: Leaf) -> Array:
        """Return the values of a leaf that is not the test function's."""
        terminal, component, axes = leaf
        if isinstance(terminal, fem.Constant):
            return np.asarray(terminal.value).ravel()[component]
        if isinstance(terminal, fem.Function):
            part = _parts(terminal.ufl_element(), 0)[component]
            return _combined(self.basis(leaf)[1], self._in_cells(terminal, part))
        if isinstance(terminal, classes.Jacobian):
            component, axis = divmod(component, self._cells.tdim)
            return self._coordinate(component, (axis, *axes))
        if isinstance(terminal, classes.SpatialCoordinate):
            return self._coordinate(component, axes)
        if isinstance(terminal, classes.CellCoordinate):
            return (
                np.array(float(axes == (component,))) if axes else self._reference[..., component]
            )
        return self._of_whole_cell(terminal, component)

    def basis(self, leaf: Leaf) -> tuple[slice, Array]:
        """Return the basis functions that make up a leaf of a Function or a test function.

        Returns:
            Their places among a cell's degrees of freedom, and their values, which broadcast to
            (cells, points, functions).
        """
        part = _parts(leaf.terminal.ufl_element(), 0)[leaf.component]
        if part.element is None:
            return part.dofs, np.full((1, 1, 1), float(not leaf.axes))
        table = self._table(part.element, leaf.axes)[..., part.component]
        return part.dofs, table if part.fit is None else table @ part.fit

    def orient(self, test: Any, values: Array) -> None:
        """Turn values for a test function's reference basis into those for each cell's own.

        Args:
            test: The test function.
            values: Shape (cells, ..., basis functions). They are changed in place.
        """
        for element, component, dofs, _ in _parts(test.ufl_element(), 0):
            if component == 0 and element and not element.dof_transformations_are_permutations:
                own = values[..., dofs]
                own[...] = transformed(own, element, self._cells, self._which, "T")

    def _table(self, element: Any, axes: tuple[int, ...]) -> Array:
        """Return a derivative of an element's basis, shape (cells, points, functions, values)."""
        cells, key = self._cells, (id(element), len(axes))
        if key not in self._tables:
            is_simplex = len(cells.vertices) == cells.tdim + 1
            is_constant = (
                element.embedded_superdegree <= len(axes) * is_simplex
                and element.polyset_type == basix.PolysetType.standard
            )
            points = self._reference[:1, :1] if is_constant else self._reference
            table = tabulated(element, len(axes), points.reshape(-1, cells.tdim))
            # The element is kept so that its id is not given to another.
            self._tables[key] = element, table.reshape(-1, *points.shape[:2], *table.shape[2:])
        return self._tables[key][1][basix.index(*(axes.count(i) for i in range(cells.tdim)))]

    def _in_cells(self, function: fem.Function, part: _Part) -> Array:
        """Return a Function's coefficients of one part's reference basis, shape (cells, dofs)."""
        V, element, key = function.function_space, part.element, (function, part.dofs.start)
        if key not in self._coefficients:
            nodes = V.dofmap.list[self._which]
            values = function.x.array.reshape(-1, V.dofmap.bs)[nodes].reshape(len(nodes), -1)
            values = values[:, part.dofs]
            # The bases of Nédélec elements and their like depend on how each cell is oriented.
            if element is not None:
                values = transformed(values, element, self._cells, self._which, "transpose")
            self._coefficients[key] = values
        return self._coefficients[key]

    @cached_property
    def _nodes(self) -> Array:
        """The coordinates of the cells' geometry nodes, shape (cells, nodes, 3)."""
        return self._cells.x[self._cells.nodes[self._which]]

    def _coordinate(self, component: int, axes: tuple[int, ...]) -> Array:
        nodes = self._nodes[:, :, component]
        table = self._table(self._cells.shape_functions, axes)[..., 0]
        # Derivatives are taken relative to the cell, so that large coordinates cost no digits.
        return _combined(table, nodes - nodes[:, :1] if axes else nodes)

    def _of_whole_cell(self, terminal: Any, component: int) -> Array:
        cells = self._cells
        if isinstance(terminal, classes.CellOrientation):
            return np.array(1.0)
        if isinstance(terminal, classes.ReferenceCellVolume):
            return np.array(basix.cell.volume(cells.type))
        row, axis = divmod(component, cells.gdim)
        if isinstance(terminal, classes.CellEdgeVectors):
            start, end = basix.topology(cells.type)[1][row]
            return self._nodes[:, [end], axis] - self._nodes[:, [start], axis]
        return self._nodes[:, [row], axis]  # a vertex, of which the first is the cell's origin


def _combined(table: Array, coefficients: Array) -> Array:
    """Return the sum of basis functions times each cell's coefficients, shape (cells, points)."""
    if len(table) == 1:
        return coefficients @ table[0].T
    return np.einsum("cpn,cn->cp", table, coefficients)


def _parts(element: Any, start: int) -> list[_Part]:
    """Return the components of a UFL element whose degrees of freedom begin at `start`."""
    if element.is_mixed:
        starts = start + np.cumsum([0, *(part.dim for part in element.sub_elements)])
        parts = zip(element.sub_elements, starts, strict=False)
        return [x for part, first in parts for x in _parts(part, first)]
    width = element.block_size
    single = element.sub_elements[0] if element.sub_elements else element
    basix_element, fit = None, None
    if element.is_quadrature:
        basix_element, fit = quadrature_fit(single)
    elif not element.is_real:
        basix_element = single.basix_element
    return [
        _Part(basix_element, component, slice(start + entry, start + element.dim, width), fit)
        for entry in range(width)
        for component in range(single.reference_value_size)
    ]

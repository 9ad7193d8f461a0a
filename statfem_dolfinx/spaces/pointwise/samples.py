"""An expression's values for many samples of some of its Functions at once."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices, Layout, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.expressions import interpolated
from statfem_dolfinx.spaces.pointwise.evaluation import INSIDE, Pointwise, Tabulation
from statfem_dolfinx.spaces.pointwise.program import Leaf
from statfem_dolfinx.spaces.pointwise.terminals import Terminals
from statfem_dolfinx.spaces.space import Space, averaged, unrolled

type Tables = Mapping[fem.Function, Array]
"""Samples of some Functions' arrays, ghosts included, each of shape (entries, samples)."""

# Every step of the program keeps an array of about this many numbers, which should stay in cache.
_VALUES_AT_ONCE = 2**14
_ROUND_OFF = 1e-8


class ForSamples(Pointwise):
    """An expression with no test function, whose tabulations have a column for each sample.

    What does not depend on the samples, such as the geometry, is computed once for all of them.
    """

    _tables: Tables

    def sampled(self, tables: Tables, which: Indices, reference: Array) -> Tabulation:
        """Evaluate for some samples, from inside the cells, with the arguments of `at`."""
        self._tables = tables
        try:
            width = _VALUES_AT_ONCE // (reference.shape[1] * self._columns) + 1
            found = []
            for start in range(0, max(len(which), 1), width):
                batch = slice(start, start + width)
                points = reference if len(reference) == 1 else reference[batch]
                found.append(self.at(which[batch], points, from_inside=True))
        finally:
            self._tables = {}
        return Tabulation(*(np.concatenate(arrays) for arrays in zip(*found, strict=True)))

    @property
    def _columns(self) -> int:
        return next(iter(self._tables.values())).shape[1]

    def _fill(self, values: Array, which: Indices, reference: Array, watches: bool) -> np.ndarray:
        program, inside = self._program, {}
        if watches:
            moved = self._towards_centre(reference, INSIDE * self._on_border(reference))
            inside = program.run(self._watched_steps, self._leaves(which, moved), {})
        sides = {step: inside[step] for step in program.comparisons & inside.keys()}
        results = program.run(self._steps, self._leaves(which, reference), sides)
        for entry, factors in enumerate(program.entries):
            values[:, :, entry] = results[factors[None]] if factors else 0.0
        singular = ~np.isfinite(values).all(axis=(2, 3))
        for step in program.divisors & inside.keys():
            vanishes = np.abs(results[step]) < 10 * INSIDE * np.abs(inside[step])
            singular |= np.atleast_1d(vanishes).all(axis=-1)
        return singular

    def _leaves(self, which: Indices, reference: Array) -> partial[Array]:
        return partial(self._leaf, Terminals(self.cells, which, reference), which, {})

    def _leaf(self, terminals: Terminals, which: Indices, known: dict, leaf: Leaf) -> Array:
        """Return a leaf's values, which broadcast to (cells, points, samples)."""
        if (function := leaf.terminal) not in self._tables:
            return np.asarray(terminals.value(leaf))[..., None]
        V, (dofs, basis) = function.function_space, terminals.basis(leaf)
        if V.element.needs_dof_transformations:
            whole = np.zeros((len(which), basis.shape[1], V.ufl_element().dim))
            whole[..., dofs] = basis
            terminals.orient(function, whole)
            basis = whole[..., dofs]
        if (key := (function, dofs.start)) not in known:
            places = unrolled(V.dofmap.list[which], V.dofmap.bs)[:, dofs]
            known[key] = self._tables[function][places]
        return basis @ known[key]


class SamplesAtNodes:
    """Interpolates samples of an expression into a space, with the cells around a node averaged.

    Everything is collective.

    Attributes:
        singular: Whether a limit has been taken at each owned degree of freedom.
    """

    def __init__(self, expression: ForSamples, target: Space):
        self._expression, self._nodes, cells = expression, target, target.cells
        cells.require_unmoved()
        onwards, self._is_symmetric = None, target.V.ufl_element().is_symmetric
        if target.is_mixed or not target.has_point_values or self._is_symmetric:
            # Their unknowns are not simply the values at some points of each cell.
            self._nodes = nodes = target.sibling(("DG", target.degree, target.shape))
            test = ufl.TestFunction(nodes.V)
            identity = Pointwise(ufl.sym(test) if self._is_symmetric else test, cells)
            onwards = interpolated(identity, target, nodes, from_inside=False)[0]
        self._matrix = _averaging(self._nodes, cells)
        if onwards is not None:
            self._matrix = onwards @ self._matrix
        self.singular = np.zeros(target.dofs.owned, bool)

    def values(self, tables: Tables) -> Array:
        """Return the owned degrees of freedom, shape (dofs, samples). They may be NaN."""
        cells, points = self._nodes.cells, self._nodes.scalars[0].points
        table, singular = self._expression.sampled(tables, np.arange(cells.count), points[None])
        if cells.comm.allreduce(int(singular.any())):
            flags = np.repeat(singular.ravel(), table.shape[2]).astype(float)
            self.singular |= (abs(self._matrix) @ flags[:, None])[:, 0] > 0
        if self._is_symmetric:
            _require_symmetric(cells, table.reshape(-1, *self._nodes.shape, table.shape[-1]))
        block = table.reshape(-1, table.shape[-1])
        if not np.issubdtype(default_scalar_type, np.complexfloating):
            return self._matrix @ block
        real, imaginary = (self._matrix @ np.ascontiguousarray(x) for x in (block.real, block.imag))
        return real + 1j * imaginary


def _require_symmetric(cells: Cells, tensors: Array) -> None:
    """Refuse tensors, of shape (points, n, n, samples), that differ from their transposes."""
    asymmetry = largest(cells.comm, tensors - tensors.swapaxes(1, 2))
    if asymmetry > _ROUND_OFF * largest(cells.comm, tensors):
        raise InputError(
            "The quantity is not symmetric, but its space holds symmetric tensors. Take its "
            "symmetric part, or use a space without symmetry."
        )


def _averaging(space: Space, cells: Cells) -> Sparse:
    """Return the matrix from the values in each cell to the space's degrees of freedom."""
    dofs = space.cell_dofs(slice(cells.count)).reshape(-1, 1)
    by_cell = Layout(cells.comm, len(dofs))
    return averaged(dofs, np.ones(1), by_cell.indices[:, None], space.dofs, by_cell)

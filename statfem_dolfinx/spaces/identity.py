"""Names for the unknowns of a space that depend on neither the partition nor the units.

Saved files find their rows again by them, and random numbers are tied to them.
"""

import numpy as np

from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.streams import Keys, scramble
from statfem_dolfinx.spaces.blocked import BlockedSpace
from statfem_dolfinx.spaces.space import Space, averaged


def identities(space: Space) -> Array:
    """Return each owned row's position, the middle of its cells, and its kind. Collective.

    The cells tell apart nodes at one place, as in a discontinuous space or across a crack.
    Positions are in mesh diameters from the corner of the bounding box. The shape is (rows, 7).
    """
    places = (_places(space) - np.tile(space.cells.box[0], 2)) / space.cells.diameter
    return np.column_stack([places, _kinds(space)])


def node_keys(space: Space) -> Keys:
    """Return a hash of each owned row's identity, shape (rows,). Collective."""
    own, around = (space.cells.point_keys(x) for x in np.hsplit(_places(space), 2))
    return scramble(scramble(own) + around) + _kinds(space).astype(np.uint64)


def _kinds(space: Space) -> Indices:
    """Return each row's component. A derivative counts on from the last component."""
    return space.row_groups + space.groups * space.derivative_rows


def _places(space: Space) -> Array:
    """Return each row's position and the mean of its cells' centres, shape (rows, 6)."""
    space.cells.require_unmoved()
    if isinstance(space, BlockedSpace):
        return space.stacked(_places)
    if "places" not in space.cache:
        cells = space.cells
        rows = space.cell_dofs(slice(cells.count))
        layout = Layout(space.comm, cells.count)
        mean = averaged(rows, np.ones(1), layout.indices[:, None], space.dofs, layout)
        around = np.repeat(mean @ cells.balls[0], space.parts, axis=0)
        assert space.layout.points is not None
        space.cache["places"] = np.hstack([space.layout.points, around])
    return space.cache["places"]

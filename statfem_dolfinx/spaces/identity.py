"""What tells the unknowns of a space apart, whatever the partition and the units."""

import numpy as np

from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.streams import Keys, scramble
from statfem_dolfinx.spaces.space import Space, averaged


def identities(space: Space) -> Array:
    """Each owned row's position, the middle of its cells, and its component. Collective.

    The cells tell apart nodes at one place, as in a discontinuous space or across a crack.
    Positions are in mesh diameters from the corner of the bounding box. The shape is (rows, 7).
    """
    places = (_places(space) - np.tile(space.cells.box[0], 2)) / space.cells.diameter
    return np.column_stack([places, space.row_components])


def node_keys(space: Space) -> Keys:
    """A name for each owned row. Collective."""
    own, around = (space.cells.point_keys(x) for x in np.hsplit(_places(space), 2))
    return scramble(scramble(own) + around) + space.row_components.astype(np.uint64)


def _places(space: Space) -> Array:
    if "places" not in space.cache:
        cells = space.cells
        rows = space.cell_dofs(slice(cells.count))
        layout = Layout(space.comm, cells.count)
        mean = averaged(rows, np.ones(1), layout.indices[:, None], space.dofs, layout)
        around = np.repeat(mean @ cells.balls[0], space.parts, axis=0)
        space.cache["places"] = np.hstack([space.points, around])
    return space.cache["places"]

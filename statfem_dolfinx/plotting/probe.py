"""The values of a function at a few points, for curves and for sensors on a deformed shape."""

import warnings

import numpy as np

from statfem_dolfinx.errors import AccuracyWarning
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.placement import Outside, place
from statfem_dolfinx.storage.vtk.nodal import Nodal


def probe(function: Nodal, cells: Cells, points: Array, outside: Outside) -> Array:
    """Return the values on every rank, shape (points, entries), NaN if dropped. Collective."""
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        placement = place(cells, points, outside, "point")
    values = np.zeros((len(points), function.coefficients.shape[1]), function.coefficients.dtype)
    values[placement.held] = function.at(placement.cells, placement.reference)
    values[placement.dropped] = np.nan * (1 + 1j if np.iscomplexobj(values) else 1)
    return cells.comm.allreduce(values)

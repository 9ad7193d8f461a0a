"""From a rank's cells to the flat polygons that are drawn: their skin, or a slice through them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.storage.vtk.grid import VtkGrid

if TYPE_CHECKING:
    from pyvista import PolyData, UnstructuredGrid


def body_of(
    grid: VtkGrid, origin: Array, on_points: Mapping[str, Array], on_cells: Mapping[str, Array]
) -> "UnstructuredGrid":
    """Return the grid in PyVista's form, with these arrays and with positions about an origin."""
    import pyvista

    count, width = grid.cells.shape
    body = pyvista.UnstructuredGrid(
        np.column_stack([np.full(count, width), grid.cells]).ravel(),
        np.full(count, grid.cell_type, np.uint8),
        grid.points - origin,
    )
    for data, arrays in ((body.point_data, on_points), (body.cell_data, on_cells)):
        for name, values in arrays.items():
            data[name] = np.array(values, dtype=float)
    return body


def skin_of(body: "UnstructuredGrid", size: int) -> "PolyData":
    """Return the outer faces. `size` is a rough count of the faces of all ranks."""
    import pyvista
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    skin = vtkDataSetSurfaceFilter()
    # A face of higher degree is split into flat pieces: the more, the larger it will look.
    skin.SetNonlinearSubdivisionLevel(1 + (size < 2000) + (size < 200))
    skin.SetInputData(body)
    skin.Update()
    return pyvista.wrap(skin.GetOutput())


def slice_of(body: "UnstructuredGrid", point: Array, normal: Array) -> "PolyData":
    """Return the cut by a plane, which has no cells if the plane misses the body."""
    import pyvista
    from vtkmodules.vtkCommonDataModel import vtkNonMergingPointLocator
    from vtkmodules.vtkFiltersCore import vtkCutter

    cutter = vtkCutter()
    cutter.SetCutFunction(pyvista.generate_plane(normal, point))
    # Merging the points of neighbouring cells would smear out the jumps between them.
    cutter.SetLocator(vtkNonMergingPointLocator())
    cutter.SetInputData(body)
    cutter.Update()
    return pyvista.wrap(cutter.GetOutput())

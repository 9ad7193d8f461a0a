"""Off-screen pictures of a distributed function.

Each rank renders its own cells with PyVista and the nearest pixel wins, so no rank needs the
whole mesh.
"""

import ctypes.util
import os
import sys
from itertools import product

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.plot import vtk_mesh
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.plotting.channel import Channel
from statfem_dolfinx.spaces.cells import Cells

_PIXELS = 1100


class Camera:
    """A parallel view of a whole mesh, in units of the mesh's diameter about its centre."""

    def __init__(self, cells: Cells, view: ArrayLike | None):
        self._centre, self._diameter = cells.box.mean(axis=0), cells.diameter
        self.is_flat = view is None and cells.box[0, 2] == cells.box[1, 2]
        default = (0, 0, 1) if self.is_flat else (1, -1.4, 0.9)
        towards = np.array(default if view is None else view, dtype=float)
        if towards.shape != (3,) or not towards.any():
            raise InputError("view must be the direction towards the camera, such as (0, 0, 1).")
        towards /= np.linalg.norm(towards)
        right = np.cross((0, 1, 0) if abs(towards[2]) > 0.9 else (0, 0, 1), towards)
        right /= np.linalg.norm(right)
        self._axes = np.array([right, np.cross(towards, right), towards])
        corners = self.project(np.array(list(product(*cells.box.T))))
        half = np.maximum(np.abs(corners[:, :2]).max(axis=0) * 1.02, 0.02)
        self.pixels = np.ceil(_PIXELS * half / half.max()).astype(int)
        self.half = half.max() * self.pixels / _PIXELS

    def project(self, points: Array) -> Array:
        """Points as right, up, and towards the camera."""
        padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        return (padded - self._centre) / self._diameter @ self._axes.T


def render(
    function: fem.Function,
    component: Channel,
    camera: Camera,
    colours: str,
    limits: tuple[float, float],
) -> tuple[np.ndarray, Array]:
    """One component's picture, and each pixel's nearness to the camera. Collective."""
    comm = function.function_space.mesh.comm
    with failing_together(comm):
        image, nearness = _render_own(function, component, camera, colours, limits)
    nearest = nearness.copy()
    comm.Allreduce(MPI.IN_PLACE, nearest, op=MPI.MAX)
    image[nearness < nearest] = 255
    comm.Allreduce(MPI.IN_PLACE, image, op=MPI.MIN)
    return image, nearest


def _render_own(
    function: fem.Function,
    component: Channel,
    camera: Camera,
    colours: str,
    limits: tuple[float, float],
) -> tuple[np.ndarray, Array]:
    _choose_window()
    import pyvista

    V, (width, height) = function.function_space, camera.pixels
    count = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
    if count == 0:
        return np.full((height, width, 3), 255, np.uint8), np.full((height, width), -np.inf)
    values = component.of(function.x.array)
    per_cell = V.element.basix_element.degree == 0
    topology, types, points = vtk_mesh(V.mesh if per_cell else V)
    grid = pyvista.UnstructuredGrid(topology, types, camera.project(points))
    # VTK draws in single precision.
    values = (values - limits[0]) / (limits[1] - limits[0])
    if per_cell:
        grid.cell_data["values"] = values[V.dofmap.list[:count, 0]]
    else:
        grid.point_data["values"] = values
    plotter = pyvista.Plotter(off_screen=True, window_size=[width, height])
    try:
        plotter.set_background("white")
        plotter.disable_anti_aliasing()
        plotter.add_mesh(
            grid, scalars="values", cmap=colours, clim=(0, 1), show_scalar_bar=False,
            lighting=not camera.is_flat, ambient=0.3, diffuse=0.7, line_width=6,
        )  # fmt: skip
        plotter.camera_position = [(0, 0, 2), (0, 0, 0), (0, 1, 0)]
        plotter.enable_parallel_projection()
        plotter.camera.parallel_scale = camera.half[1]
        plotter.show(auto_close=False)
        image = np.array(plotter.screenshot(return_img=True)[:, :, :3], order="C")
        depth = plotter.get_image_depth(fill_value=np.nan)
    finally:
        plotter.close()
    return image, np.ascontiguousarray(np.where(np.isnan(depth), -np.inf, depth + 2.0), float)


def _choose_window() -> None:
    """Without a display VTK needs OSMesa or EGL, and crashes if it finds neither."""
    if (
        sys.platform != "linux"
        or os.environ.get("DISPLAY")
        or "VTK_DEFAULT_OPENGL_WINDOW" in os.environ
    ):
        return
    for library, window in (("EGL", "vtkEGLRenderWindow"), ("OSMesa", "vtkOSOpenGLRenderWindow")):
        if ctypes.util.find_library(library):
            os.environ["VTK_DEFAULT_OPENGL_WINDOW"] = window
            return
    raise ImportError(
        "Drawing without a display needs the EGL or OSMesa library. "
        "On Debian or Ubuntu: apt-get install libegl1 libgl1-mesa-dri"
    )

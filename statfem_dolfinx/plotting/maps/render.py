"""Off-screen pictures of a distributed surface.

Each rank renders its own polygons with PyVista, and for each pixel the rank nearest to the camera
wins. So only pictures travel between ranks, and none needs the whole mesh.
"""

import ctypes.util
import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from statfem_dolfinx.errors import failing_together
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.plotting.maps.camera import Camera
from statfem_dolfinx.plotting.maps.scene import Surface

if TYPE_CHECKING:
    from pyvista import Plotter

_DISTANCE = 2.0
STYLE: dict[str, Any] = {"ambient": 0.5, "diffuse": 0.5, "line_width": 6, "nan_color": "grey"}
"""How a surface is painted. The two shares of light add to one, so a flat map matches its bar."""


class Rendering(NamedTuple):
    """Pictures of a surface, with rows of pixels from the top.

    Attributes:
        images: One for each layer, shape (layers, height, width, 3).
        nearness: Each pixel's coordinate towards the camera, or −∞ where there is nothing.
        silhouette: Which pixels the undeformed surface covers, or `None` if it is not deformed.
    """

    images: NDArray[np.uint8]
    nearness: Array
    silhouette: NDArray[np.bool_] | None


def render(comm: MPI.Comm, surface: Surface, camera: Camera) -> Rendering:
    """Render all layers of a surface, with the same result on every rank. Collective."""
    width, height = camera.pixels
    images = np.full((len(surface.layers), height, width, 3), 255, np.uint8)
    # The nearness of the surface as it is shown, and of the undeformed one.
    own = np.full((2, height, width), -np.inf, np.float32)
    with failing_together(comm):
        choose_window()
        if surface.polygons.n_cells:
            _render_own(surface, camera, images, own)
    nearest = own.copy()
    comm.Allreduce(MPI.IN_PLACE, nearest, op=MPI.MAX)
    images[:, own[0] < nearest[0]] = 255
    comm.Allreduce(MPI.IN_PLACE, images, op=MPI.MIN)
    silhouette = None if surface.undeformed is None else np.isfinite(nearest[1])
    return Rendering(images, nearest[0], silhouette)


def _render_own(surface: Surface, camera: Camera, images: NDArray, nearness: NDArray) -> None:
    def nearness_in(plotter: "Plotter") -> Array:
        return plotter.get_image_depth(fill_value=-np.inf) + _DISTANCE

    polygons = surface.polygons.copy()
    polygons.points = camera.project(polygons.points)
    with _window(camera) as plotter:
        for image, (_, array, (colours, low, high)) in zip(images, surface.layers, strict=True):
            # VTK looks colours up in single precision, so the values are scaled beforehand.
            polygons[array] -= low
            polygons[array] /= high - low
            plotter.add_mesh(
                polygons, name="surface", scalars=array, cmap=colours, clim=(0, 1),
                show_scalar_bar=False, lighting=not camera.is_flat, reset_camera=False, **STYLE,
            )  # fmt: skip
            plotter.render()
            image[:] = plotter.screenshot(return_img=True)[:, :, :3]
        nearness[0] = nearness_in(plotter)
        if surface.undeformed is not None:
            polygons.points = camera.project(surface.undeformed)
            plotter.add_mesh(polygons, name="surface", color="black", reset_camera=False, **STYLE)
            plotter.render()
            nearness[1] = nearness_in(plotter)


@contextmanager
def _window(camera: Camera) -> Iterator["Plotter"]:
    import pyvista

    size = camera.pixels.tolist()
    with closing(pyvista.Plotter(off_screen=True, notebook=False, window_size=size)) as plotter:
        plotter.set_background("white")
        plotter.disable_anti_aliasing()  # blended pixels would show the cuts between ranks
        plotter.camera_position = [(0, 0, _DISTANCE), (0, 0, 0), (0, 1, 0)]
        plotter.enable_parallel_projection()
        plotter.camera.parallel_scale = camera.half[1]
        plotter.show(auto_close=False)
        plotter.camera.clipping_range = (_DISTANCE - 1, _DISTANCE + 1)
        yield plotter


def choose_window() -> None:
    """Tell VTK how to draw without a display. It needs EGL or OSMesa, and crashes with neither."""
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

"""Coloured maps of a scene, as Matplotlib panels."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import batched
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np

from statfem_dolfinx.plotting.chart import Page, Panel
from statfem_dolfinx.plotting.maps.camera import Camera
from statfem_dolfinx.plotting.maps.colours import add_colour_bar
from statfem_dolfinx.plotting.maps.render import Rendering, render
from statfem_dolfinx.plotting.maps.scene import Scene, Surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A panel's height over its width stays within these, so that its colour bar and title have room.
_ASPECTS = (0.28, 1.3)
_TITLE_WIDTH = 64


def columns_for(maps: int) -> int:
    """Return how many maps go side by side: a mean and its deviation, or three components."""
    return 3 if maps % 6 == 3 else min(maps, 2)


class Maps:
    """A `Chart` with a map of each channel's mean. Its companion is the standard deviation's."""

    def __init__(self, scene: Scene):
        self._scene, self.main_panels, self.all_panels = scene, scene.means, scene.maps

    def compute(self, with_companions: bool) -> Page:
        return next(self.frames(1, with_companions))

    def frames(self, count: int, with_companions: bool = True) -> Iterator[Page]:
        """Yield pages with equal shares of the results, all seen through one camera. Collective."""
        scene, surfaces = self._scene, self._scene.surfaces(with_companions)
        points = [x.polygons.points for x in surfaces]
        points += [x.undeformed for x in surfaces if x.undeformed is not None]
        camera = Camera(scene.comm, scene.towards, points)
        for share in batched(surfaces, len(surfaces) // count):
            yield self._page(share, camera)

    def _page(self, surfaces: Sequence[Surface], camera: Camera) -> Page:
        scene = self._scene
        panels: list[Panel] = []
        for surface in surfaces:
            rendering = render(scene.comm, surface, camera)
            panels += [
                partial(_draw, surface, index, rendering, camera, scene.caption)
                for index in range(len(surface.layers))
            ]
        height = 4.5 * _aspect_of(camera) + 0.5 + 0.25 * bool(scene.caption)
        return Page(panels, columns_for(len(panels)), (5.7, height))


def _aspect_of(camera: Camera) -> float:
    return float(np.clip(camera.half[1] / camera.half[0], *_ASPECTS))


def _draw(
    surface: Surface, index: int, rendering: Rendering, camera: Camera, caption: str, axes: "Axes"
) -> None:
    layer, (width, height) = surface.layers[index], camera.half
    extent = (-width, width, -height, height)
    axes.imshow(rendering.images[index], extent=extent, origin="upper", aspect="equal")
    if len(surface.sensors):
        _mark_sensors(axes, surface, rendering, camera)
    if rendering.silhouette is not None and rendering.silhouette.any():
        axes.contour(
            rendering.silhouette, [0.5], extent=extent, origin="upper", colors="0.3", linewidths=0.6
        )
    aspect = _aspect_of(camera)
    width, height = max(width, height / aspect), max(height, width * aspect)
    axes.set(xlim=(-width, width), ylim=(-height, height), xticks=[], yticks=[], frame_on=False)
    # A break could fall inside a formula between dollar signs.
    is_long = len(layer.title) > _TITLE_WIDTH and "$" not in layer.title
    axes.set_title(fill(layer.title, _TITLE_WIDTH) if is_long else layer.title, fontsize="medium")
    axes.set_xlabel(caption, fontsize="small", color="0.3")
    add_colour_bar(axes, layer.colours)
    if not np.allclose(camera.axes, np.eye(3)):
        _show_directions(axes, camera)


def _mark_sensors(axes: "Axes", surface: Surface, rendering: Rendering, camera: Camera) -> None:
    """Draw the sensors as white dots, faint if they are behind the surface or off the slice."""
    projected = camera.project(surface.sensors)
    is_behind = projected[:, 2] < rendering.nearness[camera.pixels_of(projected)] - 0.02
    is_hidden = is_behind | surface.is_off_slice
    size = float(np.clip(2000 / len(projected), 0.3, 24))
    for chosen, opacity in ((~is_hidden, 1.0), (is_hidden, 0.2)):
        x, y, _ = projected[chosen].T
        dots = axes.scatter(x, y, size, "white", edgecolors="black", lw=size / 30, alpha=opacity)
        dots.set_clip_on(False)  # a sensor on the boundary would lose half its dot


def _show_directions(axes: "Axes", camera: Camera) -> None:
    """Draw the coordinate axes to the left of the panel."""
    corner = axes.inset_axes((-0.13, 0, 0.12, 0.12 / _aspect_of(camera)))
    corner.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), aspect="equal")
    corner.set_axis_off()
    for name, tip in zip("xyz", camera.axes[:2].T, strict=True):
        if (length := np.linalg.norm(tip)) > 0.15:
            corner.plot([0, tip[0]], [0, tip[1]], color="0.3", linewidth=0.8)
            x, y = tip * (1 + 0.35 / length)
            corner.text(x, y, name, ha="center", va="center", fontsize="x-small", color="0.3")

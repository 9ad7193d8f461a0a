"""A scene in a PyVista window, where it can be turned and zoomed."""

import math
from typing import TYPE_CHECKING

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.plotting.maps.camera import camera_axes
from statfem_dolfinx.plotting.maps.panels import columns_for
from statfem_dolfinx.plotting.maps.render import STYLE, choose_window
from statfem_dolfinx.plotting.maps.scene import Layer, Scene, Surface

if TYPE_CHECKING:
    from pyvista import Plotter


def interactive_view(scene: Scene) -> "Plotter":
    """Return a plotter that is yet to be shown, with a view for each map and one camera for all."""
    if scene.comm.size > 1:
        raise InputError(
            "An interactive view needs the whole mesh in one process. Use write_paraview, or save "
            "the result and load it on one rank."
        )
    choose_window()
    import pyvista

    maps = [(surface, layer) for surface in scene.surfaces(True) for layer in surface.layers]
    columns = columns_for(len(maps))
    rows = -(-len(maps) // columns)
    size = [640 * columns, min(520 * rows, 1040)]
    plotter = pyvista.Plotter(shape=(rows, columns), window_size=size, border=False)
    for index, (surface, layer) in enumerate(maps):
        plotter.subplot(*divmod(index, columns))
        _add_map(plotter, scene, surface, layer, index)
    plotter.subplot(0, 0)
    plotter.link_views()
    plotter.view_vector(scene.towards, camera_axes(scene.towards)[1])
    plotter.camera.zoom(0.9)  # leaves room for the colour bars
    return plotter


def _add_map(plotter: "Plotter", scene: Scene, surface: Surface, layer: Layer, index: int) -> None:
    from matplotlib.font_manager import findfont

    # In the mesh's own coordinates, so that the user can add other things.
    polygons = surface.polygons.translate(scene.centre)
    colours, low, high = layer.colours
    digits = 3 + max(int(math.log10(max(-low, high) / (high - low))), 0)
    # PyVista shares one bar between maps whose bars have the same title.
    bar = {
        "title": " " * index,
        "fmt": f"%.{digits}g",
        "n_labels": 3,
        "width": 0.7,
        "position_x": 0.15,
    }
    plotter.add_mesh(
        polygons, scalars=layer.array, cmap=colours, clim=(low, high), scalar_bar_args=bar, **STYLE
    )
    # VTK's own font has no Greek letters.
    text, font = f"{layer.title}\n{scene.caption}".strip(), str(findfont("DejaVu Sans"))
    plotter.add_text(text, font_size=10, font_file=font)
    plotter.add_axes(viewport=(0, 0.1, 0.2, 0.3))
    if len(sensors := surface.sensors[~surface.is_off_slice]):
        plotter.add_points(
            sensors + scene.centre, color="white", point_size=10, render_points_as_spheres=True
        )

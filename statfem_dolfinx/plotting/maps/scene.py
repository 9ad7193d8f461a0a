"""What there is to see of some results: coloured surfaces, of each rank's own cells."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.plotting.channel import Channel, channels_of
from statfem_dolfinx.plotting.maps.colours import PROBABILITY, Colours, colours_for
from statfem_dolfinx.plotting.maps.deformation import displacements
from statfem_dolfinx.plotting.maps.polygons import body_of, skin_of, slice_of
from statfem_dolfinx.plotting.maps.slicing import checked_direction, plane_through
from statfem_dolfinx.plotting.probe import probe
from statfem_dolfinx.runtime import progress_bar
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.storage.vtk.grid import VtkGrid
from statfem_dolfinx.storage.vtk.nodal import Nodal
from statfem_dolfinx.storage.vtk.results import Displayed

if TYPE_CHECKING:
    from pyvista import PolyData

_STD, _DISPLACEMENT = "standard deviation", "displacement"
_OBLIQUE = (1, -1.4, 0.9)
# Sensors further from a slice than this share of the mesh's diameter are not in it.
_NEAR_SLICE = 0.02


class Layer(NamedTuple):
    """One map: its title, the name of its array on a surface, and its colours."""

    title: str
    array: str
    colours: Colours = Colours("viridis", 0.0, 1.0)


class Surface(NamedTuple):
    """This rank's share of what is seen of one result. Positions are relative to `Scene.centre`.

    Attributes:
        polygons: The surface, deformed if that was asked for, with an array for each layer.
        undeformed: The positions of its points at rest, or `None` if it is not deformed.
        layers: The maps to be painted on it.
        sensors: The positions of all sensors, shape (n, 3), which move with the mesh.
        is_off_slice: For each sensor, whether there is a slice and the sensor is not in it.
    """

    polygons: "PolyData"
    undeformed: Array | None
    layers: list[Layer]
    sensors: Array
    is_off_slice: Array


class Scene:
    """Results on a mesh of two or three coordinates. Everything is collective.

    The arguments are those of `plot`.

    Attributes:
        comm: The ranks.
        results: Those that have something to show.
        centre: The middle of the first result's mesh.
        towards: The unit vector towards the camera.
        caption: Words for any slice and deformation.
        means: How many maps it has without the standard deviations.
        maps: How many it has with them.
    """

    def __init__(
        self,
        results: Sequence[Displayed],
        observations: list[Observations],
        *,
        component: int | str | None,
        view: ArrayLike | None,
        deform: Any,
        deform_scale: float | None,
        slice: Any,
    ):
        self.results = moments = [result for result in results if channels_of(result, component)]
        self._channels = [channels_of(result, component) for result in moments]
        self.means = sum(map(len, self._channels))
        self.maps = sum(
            len(channels) * (1 + result.is_uncertain)
            for channels, result in zip(self._channels, moments, strict=True)
        )
        self._cells = cells = Cells(moments[0].mesh)
        self.comm, self.centre = cells.comm, cells.box.mean(axis=0)
        padded = (np.pad(x.points, ((0, 0), (0, 3 - x.points.shape[1]))) for x in observations)
        self._sensors = np.vstack([np.empty((0, 3)), *padded])
        self._plane = None if slice is None else plane_through(cells, slice)
        notes = [] if self._plane is None else [f"slice {self._plane.description}"]
        self._displacements: list[Nodal] = []
        if deform is not None:
            self._displacements, scale = displacements(
                moments, deform, deform_scale, cells.diameter
            )
            notes.append("deformed" if scale == 1 else f"deformed × {scale:g}")
        self.caption = ", ".join(notes)
        self.towards = checked_direction(
            self._default_view() if view is None else view,
            "view must be the direction towards the camera, such as (0, 0, 1).",
        )

    def _default_view(self) -> ArrayLike:
        if self._plane is not None:
            return self._plane.normal
        is_lifted = any(x.coefficients[:, 2].any() for x in self._displacements)
        is_plane = np.ptp(self._cells.box[:, 2]) <= 1e-9 * self._cells.diameter
        return (0, 0, 1) if is_plane and not self.comm.allreduce(is_lifted) else _OBLIQUE

    def surfaces(self, with_stds: bool) -> list[Surface]:
        """Return a surface for each result. A history has the same colours at all its times."""
        moves: Sequence[Nodal | None] = self._displacements or [None] * len(self.results)
        extremes: dict[tuple[str, str], list[float]] = defaultdict(list)
        surfaces, is_timed = [], any(result.time is not None for result in self.results)
        with progress_bar(self.comm, "drawing", len(moves), is_timed) as bar:
            for result, channels, move in zip(self.results, self._channels, moves, strict=True):
                surfaces.append(self._surface(result, channels, move, with_stds, extremes))
                bar.update()
        colours = {
            key: colours_for(self.comm, np.array(values), key[1].endswith(_STD))
            for key, values in extremes.items()
        }
        for result, surface in zip(self.results, surfaces, strict=True):
            surface.layers[:] = [
                x._replace(
                    colours=PROBABILITY if result.is_chance else colours[result.name, x.array]
                )
                for x in surface.layers
            ]
        return surfaces

    def _surface(
        self,
        result: Displayed,
        channels: list[Channel],
        displacement: Nodal | None,
        with_stds: bool,
        extremes: dict[tuple[str, str], list[float]],
    ) -> Surface:
        """Return a surface that lacks its colours, and add the range of each map to `extremes`."""
        moments = {"mean" if result.is_uncertain else "": result.means}
        if result.is_uncertain and with_stds:
            moments[_STD] = result.stds
        maps = {f"{x.label}/{moment}": (x, moment) for x in channels for moment in moments}
        functions = {key: x.function_in(moments[moment]) for key, (x, moment) in maps.items()}
        if displacement is not None:
            functions[_DISPLACEMENT] = displacement
        polygons, shown = self._polygons(VtkGrid(result.mesh, functions.values()), functions)

        layers = []
        for key, (channel, moment) in maps.items():
            details = ", ".join(filter(None, (channel.label, moment)))
            finite = shown[key][np.isfinite(shown[key])]
            extremes[result.name, key] += [finite.min(), finite.max()] if finite.size else []
            layers.append(Layer(": ".join(filter(None, (result.title, details))), key))

        undeformed, sensors = None, self._sensors - self.centre
        if displacement is not None:
            undeformed = np.array(polygons.points)
            if polygons.n_cells:
                polygons.points = undeformed + polygons[_DISPLACEMENT]
            if len(sensors):
                sensors += probe(displacement, Cells(result.mesh), self._sensors, "snap")
        return Surface(polygons, undeformed, layers, sensors, self._sensors_off_slice())

    def _polygons(
        self, grid: VtkGrid, functions: Mapping[str, Nodal]
    ) -> tuple["PolyData", dict[str, Array]]:
        """Return this rank's polygons, and for each function the values that its colours span."""
        import pyvista

        values = {key: grid.values(x).reshape(-1, *x.shape) for key, x in functions.items()}
        on_points = {key: x for key, x in values.items() if functions[key].degree > 0}
        on_cells = {key: x for key, x in values.items() if key not in on_points}
        # In a solid whose cells share no points, every face is an outer one.
        faces = 1 if grid.is_continuous or self._cells.tdim < 3 else 5
        size = self.comm.allreduce(faces * len(grid.cells))
        plane, polygons = self._plane, pyvista.PolyData()
        with failing_together(self.comm):
            if len(grid.cells):
                body = body_of(grid, self.centre, on_points, on_cells)
                polygons = (
                    skin_of(body, size)
                    if plane is None
                    else slice_of(body, plane.point - self.centre, plane.normal)
                )
        if plane is None:
            # A rank's skin includes its faces towards other ranks. The colours must not depend on
            # those, so they span the whole body.
            return polygons, values
        if not self.comm.allreduce(polygons.n_cells):
            low, high = self._cells.box.tolist()
            raise InputError(
                f"The slice {plane.description} misses the mesh, which lies between {low} and "
                f"{high}. Choose another plane."
            )
        return polygons, {key: polygons[key] if polygons.n_cells else np.empty(0) for key in values}

    def _sensors_off_slice(self) -> Array:
        if self._plane is None:
            return np.zeros(len(self._sensors), dtype=bool)
        distances = np.abs((self._sensors - self._plane.point) @ self._plane.normal)
        return distances > _NEAR_SLICE * self._cells.diameter

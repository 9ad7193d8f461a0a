"""A parallel projection that all ranks share."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.linalg.layout import Array

_PIXELS = 1100


def camera_axes(towards: Array) -> Array:
    """Return the unit vectors to the right, upwards and towards the camera, as rows."""
    right = np.cross((0, 1, 0) if abs(towards[2]) > 0.9 else (0, 0, 1), towards)
    right = right / np.linalg.norm(right)
    return np.array([right, np.cross(towards, right), towards])


class Camera:
    """A view that just holds the points of all ranks. Construction is collective.

    Its coordinates are centred on the points, in units of the diagonal of their bounding box. VTK
    draws in single precision, which would not do for a small part far from the origin.

    Attributes:
        axes: As from `camera_axes`.
        is_flat: Whether all points are in one plane that faces the camera.
        pixels: The picture's width and height.
        half: Half of its width and height in the camera's coordinates.
    """

    def __init__(self, comm: MPI.Comm, towards: Array, point_sets: Sequence[Array]):
        self.axes = camera_axes(towards)
        turned = np.vstack(point_sets) @ self.axes.T
        reach = np.array([-turned.min(axis=0, initial=np.inf), turned.max(axis=0, initial=-np.inf)])
        comm.Allreduce(MPI.IN_PLACE, reach, op=MPI.MAX)
        self._centre, extent = (reach[1] - reach[0]) / 2, reach.sum(axis=0)
        self._diagonal = np.linalg.norm(extent)
        self.is_flat = extent[2] <= 1e-6 * self._diagonal
        half = np.maximum(0.51 * extent[:2] / self._diagonal, 0.02)
        # Without the rounding, the last bit of an extent could add a pixel.
        self.pixels = np.ceil((_PIXELS * half / half.max()).round(3)).astype(int)
        self.half = half.max() * self.pixels / _PIXELS

    def project(self, points: Array) -> Array:
        """Return points of shape (n, 3) in the camera's coordinates."""
        return (points @ self.axes.T - self._centre) / self._diagonal

    def pixels_of(self, projected: Array) -> tuple[Array, Array]:
        """Return the row and the column of the pixel nearest to each projected point."""
        shares = (1 + projected[:, :2] * (1, -1) / self.half) / 2
        columns, rows = np.clip(shares * self.pixels, 0, self.pixels - 1).astype(int).T
        return rows, columns

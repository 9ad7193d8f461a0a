"""Products with a stationary kernel by FFT, for points that lie on a regular lattice.

On a lattice, yᵢ = Σⱼ k(xᵢ − xⱼ) vⱼ is a convolution. Padded to twice the size it is periodic, so
y = F⁻¹ (F k · F v) with the Fourier transform F (Dietrich and Newsam, Fast and exact simulation of
stationary Gaussian processes through circulant embedding of the covariance matrix).
"""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.fft

from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.messages import alltoall

# The centres of a grid's triangles take two of every nine sites, and of its tetrahedra 6 of 64.
_SITES_A_POINT, _MOST_SITES = 12, 2**22
_ROUND_OFF = 1e-12


class Lattice:
    """Distributed points as sites of a lattice, some of whose sites may be empty.

    For a product, each rank takes some whole columns and transforms them.

    Args:
        layout: The points, one for each row.
        sites: The integer coordinates of the owned points, shape (owned, dimension).
        steps: The spacing along each axis, shape (dimension,).
    """

    def __init__(self, layout: Layout, sites: Indices, steps: Array):
        self._layout, self._steps = layout, steps
        self._sites = tuple(layout.gather(sites).T)
        self._shape = [scipy.fft.next_fast_len(2 * int(x.max()) + 1, True) for x in self._sites]

    @classmethod
    def of(cls, layout: Layout, points: Array) -> "Lattice | None":
        """Look for a lattice that holds points of shape (owned, dimension). Collective.

        Returns:
            The lattice, or `None` if there is none or it would have too many sites.
        """
        comm, sites, steps, size = layout.comm, [], [], 1
        for x in points.T:
            low = comm.allreduce(x.min(initial=math.inf), op=MPI.MIN)
            extent = comm.allreduce(x.max(initial=-math.inf), op=MPI.MAX) - low or 1.0
            gaps = np.diff(np.sort(np.append(x, low))) / extent
            count = round(1 / comm.allreduce(gaps[gaps > 1e-9].min(initial=1.0), op=MPI.MIN))
            places = (x - low) * (count / extent)
            miss = comm.allreduce(np.abs(places - places.round()).max(initial=0.0), op=MPI.MAX)
            size *= count + 1
            if miss > _ROUND_OFF * count or size > min(_SITES_A_POINT * layout.size, _MOST_SITES):
                return None
            sites.append(places.round().astype(np.int32))
            steps.append(extent / count)
        return cls(layout, np.transpose(sites), np.array(steps))

    def spectrum(self, kernel: Callable[[Array], Array]) -> Array:
        """Transform a kernel, which is an even function of offsets of shape (..., dimension).

        Returns:
            The real Fourier transform F k on the padded lattice, as `times` takes it.
        """
        axes = (np.fft.fftfreq(n, 1 / n) * h for n, h in zip(self._shape, self._steps, strict=True))
        offsets = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return scipy.fft.rfftn(kernel(offsets)).real

    def times(self, spectrum: Array, block: Array) -> Array:
        """Multiply a block of shape (owned, k) by the kernel's matrix. Collective.

        Returns:
            The product, in the same shape.
        """
        layout, comm = self._layout, self._layout.comm
        own = np.concatenate(alltoall(comm, np.array_split(block, comm.size, axis=1)))
        flat = np.ravel_multi_index(self._sites, self._shape)
        result = np.empty(own.shape, order="F")
        for index, column in enumerate(own.T):
            grid = np.bincount(flat, column, math.prod(self._shape)).reshape(self._shape)
            smoothed = scipy.fft.irfftn(scipy.fft.rfftn(grid) * spectrum, self._shape)
            result[:, index] = smoothed.ravel()[flat]
        return np.hstack(alltoall(comm, np.split(result, layout.offsets[1:-1])))

"""The matrix C with entries k(x_i, x_j) at the nodes, applied without being stored.

A product with C is taken tile by tile, by FFT on a regular grid, or through a root R of few
columns. R comes from a pivoted Cholesky factorisation (Harbrecht, Peters and Schneider, On the
low-rank approximation by the pivoted Cholesky decomposition). A sample is R ξ + (C − R Rᵀ)^½ z
for standard normal ξ and z, where a polynomial in the remainder stands for its root.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.covariances.kernels.correlations import Correlation
from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array, inner, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.spectral.lattice import Lattice
from statfem_dolfinx.linalg.spectral.low_rank import pivoted_cholesky, root_times
from statfem_dolfinx.linalg.streams import Keys, RandomStream, uniform
from statfem_dolfinx.random.sources import Distribution
from statfem_dolfinx.spaces.space import Space

_TILE = 512
_MOST_RANK = 600
# From so many nonzero rows of a block on, an FFT pays, and a root of low rank is worth trying.
_FEW_ROWS, _DENSE = 250, 8 * _MOST_RANK
# Relative to the largest variance: below the first a remainder is round-off, and samples have the
# covariance to within the second.
_NEGLIGIBLE, _SAMPLE_TOLERANCE = 1e-13, 1e-4


class KernelField(Distribution):
    """A Gaussian at the nodes of a scalar space, whose covariance is exactly the kernel's.

    Args:
        space: The space.
        correlation: The kernel at unit length.
        length: The correlation length.
    """

    def __init__(self, space: Space, correlation: Correlation, length: float):
        self.layout, self._comm, self._cells = space.layout, space.comm, space.cells
        self._correlation, self._nodes, self._length = correlation, space.points, length
        self._cache = space.cache
        self._points = space.points[:, : space.cells.gdim] / length

    def check(self) -> None:
        """Refuse a function that is no covariance, judging by some nodes of each rank."""
        x = self._points[:: max(len(self._points) // 100, 1)]
        with failing_together(self._comm):
            table = np.asarray(self._correlation.table(x, x))
            if (
                table.shape != (len(x), len(x))
                or table.dtype.kind != "f"
                or not np.isfinite(table).all()
            ):
                raise InputError(
                    "A kernel must give a finite real number for each pair of points. x and y have "
                    "the coordinates on their last axis, so sum over axis=-1."
                )
            size = 1e-9 * np.abs(table).max(initial=0.0)
            if (np.abs(table - table.T) > size).any() or (np.linalg.eigvalsh(table) < -size).any():
                raise InputError(
                    "The kernel is not symmetric and positive semidefinite at the mesh's nodes, so "
                    "it is no covariance. Check its formula."
                )

    def _product(self, points: Array, adjoints: Array) -> Array:
        """Multiply a block by the kernel's matrix between some points and all nodes."""
        nonzero = np.flatnonzero(adjoints.any(axis=1))
        result = np.zeros((len(points), adjoints.shape[1]))
        for sources, weights in self._in_turn(self._points[nonzero], adjoints[nonzero]):
            with failing_together(self._comm):
                for i in range(0, len(points), _TILE):
                    for j in range(0, len(sources), _TILE):
                        table = self._correlation.table(
                            points[i : i + _TILE], sources[j : j + _TILE]
                        )
                        result[i : i + _TILE] += table @ weights[j : j + _TILE]
        return result

    def _in_turn(self, *arrays: Array) -> Iterator[tuple[Array, ...]]:
        """Yield each rank's arrays on all ranks, one at a time, so that no rank holds them all."""
        for rank in range(self._comm.size):
            yield self._comm.bcast(arrays, root=rank)

    @cached_property
    def _convolution(self) -> Callable[[Array], Array] | None:
        """The product by FFT, if the kernel is radial and the nodes are on a lattice."""
        if not self._correlation.is_radial:
            return None
        if "lattice" not in self._cache:
            self._cache["lattice"] = Lattice.of(self.layout, self._nodes[:, : self._cells.gdim])
        if (lattice := self._cache["lattice"]) is None:
            return None
        spectrum = lattice.spectrum(lambda x: self._correlation.pairs(x / self._length, 0.0 * x))
        return partial(lattice.times, spectrum)

    @property
    def is_costly(self) -> bool:
        """Whether each product evaluates the kernel at all pairs of nodes."""
        return self._convolution is None and (self.layout.size <= _DENSE or self.root is None)

    def covariance(self, adjoints: Array) -> Array:
        nonzero = self._comm.allreduce(int(adjoints.any(axis=1).sum()))
        if nonzero > _FEW_ROWS and (convolution := self._convolution) is not None:
            return convolution(adjoints)
        if nonzero > _DENSE and (root := self.root) is not None:
            return root @ inner(self._comm, root, adjoints)
        return self._product(self._points, adjoints)

    def gram(self, adjoints: Array) -> Array:
        nonzero = adjoints.any(axis=1)
        if self._comm.allreduce(int(nonzero.sum())) > _DENSE:
            return super().gram(adjoints)
        return inner(self._comm, adjoints[nonzero], self._product(self._points[nonzero], adjoints))

    def variance_of(self, matrix: Sparse) -> Array:
        columns, weights = matrix.padded_rows()
        points = self.layout.fetch(self._points, columns.ravel()).reshape(
            *columns.shape, self._cells.gdim
        )
        variance = np.zeros(len(columns))
        with failing_together(self._comm):
            for k in range(columns.shape[1]):
                pairs = self._correlation.pairs(points[:, k, None], points)
                variance += weights[:, k] * (pairs * weights).sum(axis=1)
        return variance

    @cached_property
    def _keys(self) -> Keys:
        return self._cells.point_keys(self._nodes)

    @cached_property
    def _leading(self) -> tuple[Array, float, float]:
        """A root's first columns, the largest variance, and the largest that they leave out."""
        with failing_together(self._comm):
            diagonal = np.array(self._correlation.pairs(self._points, self._points), dtype=float)

        def column(owner: int, row: int) -> Array:
            point = self._comm.bcast(self._points[row : row + 1], root=owner)
            with failing_together(self._comm):
                values = self._correlation.table(self._points, point)[:, 0]
            return values

        variance = largest(self._comm, diagonal)
        # On a regular mesh many pivots tie, and round-off would choose by the partition.
        preference = 1 + uniform(self._keys) / 2
        columns, left = pivoted_cholesky(
            self._comm, diagonal, column, preference, _NEGLIGIBLE * variance, _MOST_RANK
        )
        return columns, variance, left

    @property
    def root(self) -> Array | None:
        columns, variance, left = self._leading
        return columns if left <= _NEGLIGIBLE * variance else None

    def _remainder(self, block: Array) -> Array:
        columns = self._leading[0]
        return self.covariance(block) - columns @ inner(self._comm, columns, block)

    @cached_property
    def _remainder_norm(self) -> float:
        """A bound on the eigenvalues of C − R Rᵀ."""
        vector, norm = RandomStream(0, range(1)).normal(self._keys), 0.0
        for _ in range(12):
            vector = self._remainder(vector / math.sqrt(inner(self._comm, vector, vector).item()))
            norm = math.sqrt(inner(self._comm, vector, vector).item())
        return self._comm.allreduce(1.5 * norm, op=MPI.MAX)  # power iteration gives too little

    def draw(self, stream: RandomStream) -> Array:
        columns, variance, _ = self._leading
        sample = columns @ stream.child(0).normal(np.arange(columns.shape[1]))
        if self.root is not None:
            return sample
        white = stream.child(1).normal(self._keys)
        return sample + root_times(
            self._remainder, self._remainder_norm, _SAMPLE_TOLERANCE * variance, white
        )

"""A covariance's integral equation, by the quadrature rule of the nodes (Nyström's method)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.covariances.kernels.distribution import KernelField
from statfem_dolfinx.errors import InputError, TooLarge
from statfem_dolfinx.linalg.eigen import leading_eigenpairs
from statfem_dolfinx.linalg.layout import Array, chunks
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import memory_per_rank
from statfem_dolfinx.spaces.assembly import mass_matrix
from statfem_dolfinx.spaces.identity import node_keys
from statfem_dolfinx.spaces.space import Space

# Blocks the size of the modes that the eigensolvers hold at once.
_COPIES = 12


class Modes(NamedTuple):
    """Eigenvalues, and a block of eigenfunctions on a scalar space."""

    space: Space
    values: Array
    block: Array

    def first(self, count: int) -> "Modes":
        """The leading ones."""
        return Modes(self.space, self.values[:count], self.block[:, :count])


class Eigenproblem:
    """That of one component of a field, made symmetric by the weights' roots. All is collective.

    Attributes:
        space: The component's scalar space.
        roots: The roots of the nodes' weights, as a column.
    """

    def __init__(self, space: Space, component: int, deviation: LinearMap, law: Product):
        self.space = space.carrier(component, continuous=False)
        embedding = space.embedding(component, self.space)
        self._map = deviation if embedding is None else deviation.then(embedding.T)
        self._law, self.roots = law, np.sqrt(_weights(self.space))[:, None]

    @cached_property
    def trace(self) -> float:
        """The variance integrated over the mesh, which is the sum of all eigenvalues."""
        variance = self._law.variance(self._map)
        return self.space.comm.allreduce(float(self.roots[:, 0] ** 2 @ variance))

    def times(self, block: Array) -> Array:
        """The symmetric matrix times a block."""
        result, count = np.empty(block.shape, order="F"), block.shape[1]
        whole = [slice(0, count)]
        for columns in whole if self._is_costly else chunks(count, self._law.size, self.space.comm):
            loads = self._map.adjoint(self.roots * block[:, columns])
            products = self._map.forward(self._law.covariance(loads), columns.stop - columns.start)
            result[:, columns] = self.roots * products
        return result

    @cached_property
    def _is_costly(self) -> bool:
        distributions = (x.distribution for x in self._law.parts if isinstance(x, Single))
        return any(isinstance(x, KernelField) and x.is_costly for x in distributions)

    def modes(self, count: int) -> Modes:
        """The leading ones, or all if there are fewer."""
        layout, trace = self.space.layout, self.trace
        count = min(count, layout.size)
        if trace == 0:
            return Modes(self.space, np.empty(0), np.empty((layout.owned, 0)))
        needed, room = 8 * _COPIES * count * layout.size, memory_per_rank(layout.comm)
        if needed > room * layout.comm.size:
            raise TooLarge(
                f"{count} modes of {layout.size} nodes would need about {needed / 1e9:.3g} GB. "
                "Ask for fewer terms or less of the variance, or use more machines."
            )
        values, vectors = leading_eigenpairs(
            lambda block: self.times(block) / trace,
            layout,
            node_keys(self.space),
            count,
            in_blocks=self._is_costly,
        )
        return Modes(self.space, trace * values, vectors / self.roots)


def _weights(space: Space) -> Array:
    """The mass matrix's diagonal, scaled to the volume. Row sums would vanish for degree 2."""
    mass, comm = mass_matrix(space), space.comm
    diagonal = mass.diagonal()
    return diagonal * (comm.allreduce(mass.csr.sum()) / comm.allreduce(diagonal.sum()))


def onto(space: Space, component: int, own: Space, block: Array, name: str) -> Array:
    """A block on a scalar space, interpolated into one component of another. Collective."""
    if space.mesh is not own.mesh:
        raise InputError(f"{name} is on another mesh than its modes. Compute them on its mesh.")
    if space.V is own.V and space.parts == 1:
        return block
    embedding = space.embedding(component, own)
    return block if embedding is None else embedding @ block

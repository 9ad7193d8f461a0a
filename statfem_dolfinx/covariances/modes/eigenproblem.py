"""A covariance's eigenproblem ∫ c(x, y) φ(y) dy = λ φ(x), by Nyström's method.

The nodes serve as a quadrature rule. With its weights in the diagonal matrix W, and the covariance
matrix C, the problem is the symmetric W^½ C W^½ v = λ v, and φ = W^-½ v. For the expansion see
Latz, Eisenberger and Ullmann, Fast sampling of parameterised Gaussian random fields, section 2.3.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.covariances.kernels.distribution import KernelField
from statfem_dolfinx.errors import InputError, TooLarge
from statfem_dolfinx.linalg.layout import Array, chunks, summed
from statfem_dolfinx.linalg.spectral.eigen import leading_eigenpairs
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import memory_per_rank
from statfem_dolfinx.spaces.assembly import mass_matrix
from statfem_dolfinx.spaces.identity import node_keys
from statfem_dolfinx.spaces.space import Space

# How many blocks of the modes' size the eigensolvers hold at once.
_COPIES = 12


class Modes(NamedTuple):
    """Eigenvalues, shape (modes,), and eigenfunctions on a space, shape (owned rows, modes)."""

    space: Space
    values: Array
    block: Array

    def first(self, count: int) -> "Modes":
        """Return the first `count` modes."""
        return Modes(self.space, self.values[:count], self.block[:, :count])


class Eigenproblem:
    """The eigenproblem of a field's covariance. Everything is collective.

    Args:
        space: The field's space.
        deviation: The field, as a map of its sources.
        law: The law of those sources.

    Attributes:
        roots: The square roots of the owned rows' weights, as a column.
    """

    def __init__(self, space: Space, deviation: LinearMap, law: Product):
        space.require_point_values("A Karhunen-Loève expansion")
        self.space, self._map, self._law = space, deviation, law
        self.roots = np.sqrt(_weights(space))

    @cached_property
    def trace(self) -> float:
        """The variance integrated over the mesh, which is the sum of all eigenvalues."""
        variance = self._law.variance(self._map)
        return self.space.comm.allreduce(float(self.roots[:, 0] ** 2 @ variance))

    def times(self, block: Array) -> Array:
        """Multiply a block by W^½ C W^½."""
        result, count = np.empty(block.shape, order="F"), block.shape[1]
        whole = [slice(0, count)]
        for columns in whole if self._is_costly else chunks(count, self._law.size, self.space.comm):
            adjoints = self._map.adjoint(self.roots * block[:, columns])
            products = self._map.forward(
                self._law.covariance(adjoints), columns.stop - columns.start
            )
            result[:, columns] = self.roots * products
        return result

    @cached_property
    def _is_costly(self) -> bool:
        distributions = (x.distribution for x in self._law.parts if isinstance(x, Single))
        return any(isinstance(x, KernelField) and x.is_costly for x in distributions)

    def modes(self, count: int) -> Modes:
        """Return the `count` leading modes, or all if there are fewer."""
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


def eigenproblems(space: Space, deviation: LinearMap, law: Product) -> list[Eigenproblem]:
    """Return an eigenproblem for each component, or one for all if they are correlated."""
    if space.components > 1 and _is_correlated(space, deviation, law):
        return [Eigenproblem(space, deviation, law)]
    problems = []
    for component in range(space.components):
        carrier = space.carrier(component, continuous=False)
        embedding = space.embedding(component, carrier)
        own = deviation if embedding is None else deviation.then(embedding.T)
        problems.append(Eigenproblem(carrier, own, law))
    return problems


def _is_correlated(space: Space, deviation: LinearMap, law: Product) -> bool:
    """Return whether any source moves more than one component."""
    for source in law.variables:
        trial = RandomStream(0, range(1)).normal(source.layout.indices)
        moved = deviation.forward({source: trial}, 1)[:, 0] != 0
        counts = np.bincount(space.row_components[moved], minlength=space.components)
        if np.count_nonzero(summed(space.comm, counts)) > 1:
            return True
    return False


def _weights(space: Space) -> Array:
    """Return the mass matrix's diagonal as a column, scaled to the volume in each component.

    Row sums would vanish for degree 2.
    """
    total = np.zeros((space.layout.owned, 1))
    for component in range(space.components):
        carrier = space.carrier(component, continuous=False)
        mass, embedding = mass_matrix(carrier), space.embedding(component, carrier)
        own = mass.diagonal()[:, None]
        own = own * (space.comm.allreduce(mass.csr.sum()) / space.comm.allreduce(own.sum()))
        total += own if embedding is None else embedding @ own
    return total


def onto(space: Space, component: int, own: Space, block: Array, name: str) -> Array:
    """Interpolate modes into another space of their mesh. Collective.

    Args:
        space: That space.
        component: The component that the modes go into. If they have several, it is the first.
        own: The modes' own space, which is real.
        block: The modes, shape (owned rows of `own`, modes).
        name: The field's name.

    Returns:
        Shape (owned rows of `space`, modes).
    """
    if space.mesh is not own.mesh:
        raise InputError(f"{name} is on another mesh than its modes. Compute them on its mesh.")
    if space.V is own.V and space.parts == 1:
        return space.padded(block)
    total = np.zeros((space.layout.owned, block.shape[1]))
    for entry in range(own.components):
        carrier = own.carrier(entry, continuous=False)
        pick = own.embedding(entry, carrier)
        put = space.embedding(component + entry * space.parts, carrier)
        scalar = block if pick is None else pick.T @ block
        total += scalar if put is None else put @ scalar
    return total

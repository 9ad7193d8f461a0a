"""What a source can offer a search that asks for its covariance at many shapes.

A *shape* holds the values of a source's shape parameters, of which the first is a length.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from statfem_dolfinx.linalg.layout import Array

type Shape = tuple[float, ...]


class Subspace(ABC):
    """An approximation of aᵀ C a at every shape, for k adjoint vectors a. It is collective."""

    @abstractmethod
    def gram(self, shape: Shape) -> Array:
        """Return the approximation, of shape (k, k), on every rank. It takes no sparse solve."""

    @abstractmethod
    def enrich(self, shape: Shape) -> None:
        """Spend further solves to make the approximation accurate near a shape."""


class SubspaceCost(NamedTuple):
    """The time to build a subspace on one core, its dimension, and its memory on all ranks."""

    seconds: float
    dimension: int
    bytes: float


class Family(ABC):
    """The covariances C of a source at all its shapes. Methods are collective.

    Each is `Markov`, solved by factorisation, and smooth in the length. Sources whose families are
    equal have the same covariance at the same shape, and so can share their work.
    """

    @property
    @abstractmethod
    def lengths(self) -> tuple[float, float]:
        """The node spacing and the mesh's extent, in the units of the length."""

    @abstractmethod
    def width(self, shape: Shape) -> int:
        """Estimate `Markov.width` at a shape, without building the distribution."""

    @abstractmethod
    def exact_seconds(self, shape: Shape, columns: int) -> float:
        """Estimate the time of the exact aᵀ C a at a new shape, for this many adjoint vectors."""

    @abstractmethod
    def subspace_cost(self, columns: int) -> SubspaceCost:
        """Estimate what `subspace` costs for this many adjoint vectors."""

    @abstractmethod
    def subspace(self, adjoints: Array, shape: Shape) -> Subspace:
        """Return a subspace for a block of adjoint vectors, none zero, given a typical shape."""

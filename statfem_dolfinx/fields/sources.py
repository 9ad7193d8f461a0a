"""The independent inputs from which every field is made."""

from abc import ABC, abstractmethod

from statfem_dolfinx.linalg.blocks import BlockSystem, Combination
from statfem_dolfinx.linalg.layout import Array, Layout, inner
from statfem_dolfinx.linalg.noise import Noise
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.parameters import Parameter, Values


class Distribution(ABC):
    """A random vector with zero mean and entries of order one. Methods are collective.

    Attributes:
        error: The error of its covariance beyond that of the mesh, relative to the variance.
        solves: How many sparse solves its covariance takes.
    """

    layout: Layout
    error = 0.0
    solves = 0

    @abstractmethod
    def covariance(self, loads: Array) -> Array:
        """C loads."""

    @abstractmethod
    def draw(self, noise: Noise) -> Array:
        """One column for each of the stream's samples."""

    def gram(self, loads: Array) -> Array:
        """loadsᵀ C loads, on every rank."""
        return inner(self.layout.comm, loads, self.covariance(loads))

    def variance_of(self, matrix: Sparse) -> Array:
        """The variance of each owned row of a local matrix times the vector, if not `Markov`."""
        raise NotImplementedError

    @property
    def root(self) -> Array | None:
        """A block R of few columns with R Rᵀ = C, if there is one."""
        return None


class Markov(Distribution):
    """A Gaussian whose covariance is part of the inverse of a sparse matrix.

    Attributes:
        width: That matrix's number of unknowns a node.
        is_direct: Whether it is solved by factorisation.
    """

    width: int
    is_direct: bool

    @abstractmethod
    def express(self, system: BlockSystem) -> Combination:
        """Add that matrix to a system, and return the vector in terms of its unknowns."""

    @property
    @abstractmethod
    def logdet(self) -> float:
        """log |det| of that matrix."""


class StandardNormal(Distribution):
    """A few independent standard normal numbers."""

    def __init__(self, layout: Layout):
        self.layout = layout

    def covariance(self, loads: Array) -> Array:
        return loads

    def draw(self, noise: Noise) -> Array:
        return noise.normal(self.layout.indices)

    def variance_of(self, matrix: Sparse) -> Array:
        return matrix.csr.power(2).sum(axis=1)

    @property
    def root(self) -> Array:
        return self.layout.unit_columns(slice(None))


class Variable:
    """A vector that maps take as input. Maps that share one are correlated."""

    def __init__(self, layout: Layout):
        self.layout = layout


class Source(Variable):
    """A random input: `scale` times a distribution that depends on the `shape` parameters.

    Keeping the scale apart lets `fit` change it without solving anything again. This class is
    standard normal; others override `distribution`.

    Attributes:
        is_sparse: Whether the distribution is `Markov` or `StandardNormal`.
    """

    is_sparse = True

    def __init__(
        self, layout: Layout, scale: Parameter | None = None, shape: tuple[Parameter, ...] = ()
    ):
        super().__init__(layout)
        self.scale = scale
        self.shape = shape

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The scale, if there is one, and the shape parameters."""
        return self.shape if self.scale is None else (self.scale, *self.shape)

    def distribution(self, values: Values) -> Distribution:
        """The distribution at scale one. Collective."""
        return StandardNormal(self.layout)

    def length_range(self, values: Values) -> tuple[float, float]:
        """The node spacing and the mesh's extent, in the units of its length parameter."""
        raise NotImplementedError

    def review(self, values: Values) -> None:
        """Warn if these values are more than the mesh can do justice to. Collective."""


type Blocks = dict[Variable, Array]
"""A block for each of some variables. Those left out are zero."""

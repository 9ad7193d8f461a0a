"""The independent inputs from which every field is made.

A source is a scale σ times a distribution with the covariance C. The distribution says how to
multiply by C and how to sample. If it is `Markov` or `Finite`, further methods apply to it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from statfem_dolfinx.compat import identity_of
from statfem_dolfinx.linalg.blocks import BlockSystem, Combination
from statfem_dolfinx.linalg.layout import Array, Layout, inner
from statfem_dolfinx.linalg.messages import allgather
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.parameters import Parameter, Values
from statfem_dolfinx.random.correction import EvidenceCorrection
from statfem_dolfinx.random.families import Family


class Distribution(ABC):
    """A random vector with zero mean and entries of order one. Methods are collective.

    Attributes:
        error: The error of its covariance beyond that of the mesh, relative to the variance.
        solves: How many sparse solves its covariance takes.
    """

    layout: Layout
    error = 0.0
    solves = 0
    is_gaussian = True

    @abstractmethod
    def covariance(self, adjoints: Array) -> Array:
        """Return C times a block of adjoint vectors."""

    @abstractmethod
    def draw(self, stream: RandomStream) -> Array:
        """Return a block with one column for each of the stream's samples."""

    def gram(self, adjoints: Array) -> Array:
        """Return aᵀ C a on every rank, for a block a of adjoint vectors."""
        return inner(self.layout.comm, adjoints, self.covariance(adjoints))

    def variance_of(self, matrix: Sparse) -> Array:
        """Return the variance of each owned row of a local matrix times the vector.

        Only a distribution that is neither `Markov` nor `Finite` needs it.
        """
        raise NotImplementedError

    @property
    def root(self) -> Array | None:
        """A block R of few columns with R Rᵀ = C, if there is one."""
        return None


class Markov(Distribution):
    """A Gaussian whose covariance is part of the inverse of a sparse matrix.

    Attributes:
        width: How many unknowns that matrix has at each node.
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
        """The logarithm of that matrix's absolute determinant."""


class Finite(Distribution):
    """A short vector that is a function of a *germ* of independent standard normal numbers.

    The germ's first rows set any random hyperparameters, and given those it is Gaussian.
    Subclasses define `root` and `root_given`.

    Attributes:
        hyperparameters: The names of the random hyperparameters.
    """

    hyperparameters: tuple[str, ...] = ()

    def __init__(self, layout: Layout, error: float = 0.0):
        self.layout, self.error = layout, error

    @property
    def germ_size(self) -> int:
        """The germ's number of rows."""
        return len(self.hyperparameters) + self.layout.size

    def hyperparameter_values(self, normals: Array) -> Array:
        """Return the hyperparameters for the germ's first rows, without communicating."""
        return normals

    def root_given(self, values: Array) -> Array:
        """Return the matrix from the rest of the germ to all entries, without communicating."""
        raise NotImplementedError

    def from_germ(self, germ: Array) -> Array:
        """Return a block of the vector for columns of germs, which are the same on every rank."""
        comm, count = self.layout.comm, len(self.hyperparameters)
        if count == 0:
            return self.root_given(np.empty(0))[self.layout.mine] @ germ
        # Each column takes an eigenproblem, so the ranks share them out.
        own = np.array_split(germ, comm.size, axis=1)[comm.rank]
        values = self.hyperparameter_values(own[:count])
        columns = [
            self.root_given(x) @ rest for x, rest in zip(values.T, own[count:].T, strict=True)
        ]
        table = np.concatenate(allgather(comm, np.reshape(columns, (-1, self.layout.size))))
        return table.T[self.layout.mine]

    def draw(self, stream: RandomStream) -> Array:
        return self.from_germ(stream.normal(np.arange(self.germ_size)))

    def covariance(self, adjoints: Array) -> Array:
        root = self.root
        assert root is not None
        return root @ inner(self.layout.comm, root, adjoints)


class StandardNormal(Finite):
    """A few independent standard normal numbers."""

    def root_given(self, values: Array) -> Array:
        return np.eye(self.layout.size)

    def from_germ(self, germ: Array) -> Array:
        return germ[self.layout.mine]

    def covariance(self, adjoints: Array) -> Array:
        return adjoints

    @property
    def root(self) -> Array:
        return self.layout.unit_columns(slice(None))


@dataclass(frozen=True, eq=False)
class Origin:
    """The entry `coefficient: distribution` of `uncertain` that a source came from.

    Attributes:
        coefficients: The user's Function or Constants, which serve only as keys.
        distribution: Likewise.
        index: Which of the entry's sources it is.
        name: What messages call the coefficient.
        mean: A digest of the coefficient's values on this rank, when it was declared.
        spread: A digest of the distribution's attributes then.
    """

    coefficients: tuple[Any, ...]
    distribution: Any
    index: int
    name: str
    mean: bytes
    spread: bytes

    @property
    def key(self) -> tuple[Any, ...]:
        """What is equal for two sources that stand for the same random numbers."""
        return *map(identity_of, self.coefficients), id(self.distribution), self.index


class Variable:
    """A vector that maps take as input. Maps that share one are correlated.

    Attributes:
        origin: Its declaration, if it stands for an uncertain coefficient.
        summarises: Variables that it depends on, but that its law does not hold. Such are the
            sources behind a chaos, or behind the nodal values of a mixture.
    """

    origin: Origin | None = None
    summarises: "tuple[Variable, ...]" = ()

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
        self,
        layout: Layout,
        scale: Parameter | None = None,
        shape: tuple[Parameter, ...] = (),
        *,
        error: float = 0.0,
    ):
        super().__init__(layout)
        self.scale, self.shape, self._error = scale, shape, error

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The scale, if there is one, and the shape parameters."""
        return self.shape if self.scale is None else (self.scale, *self.shape)

    @property
    def correction(self) -> EvidenceCorrection | None:
        """The means to correct the evidence, if the source is not Gaussian and has any."""
        return None

    @property
    def family(self) -> Family | None:
        """Its covariances at all shapes, if a search may approximate them. Collective."""
        return None

    def distribution(self, values: Values) -> Distribution:
        """Return the distribution at scale one. Collective."""
        return StandardNormal(self.layout, self._error)

    def length_range(self, values: Values) -> tuple[float, float]:
        """Return the node spacing and the mesh's extent, in the units of its length parameter."""
        raise NotImplementedError

    def length_limits(self) -> tuple[float, float]:
        """Return the shortest and the longest length that it can take at all."""
        return 0.0, np.inf

    def review(self, values: Values) -> None:
        """Warn if these values are more than the mesh can do justice to. Collective."""


type Blocks = dict[Variable, Array]
"""A block for each of some variables. Those left out are zero."""

"""What `condition`, `fit` and `infer` need of any kind of model.

A `StatisticalModel` names its free numbers and their natural sizes, and chooses a route. The route
conditions it at given values, and the conditioning gives the evidence. The search hands its
`Outcome` back to the model, which turns it into the result that the user gets.

Every method is collective, and every number is the same on all ranks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Parameter, Values
from statfem_dolfinx.random.correction import Correction
from statfem_dolfinx.random.laws import Single

if TYPE_CHECKING:
    from statfem_dolfinx.inference.result import BasePosterior


class BaseConditioning(ABC):
    """A model given its readings, at one set of hyperparameters.

    A search makes hundreds, so whatever the evidence does not need should wait until it is used.

    Attributes:
        route: The route that made it.
        values: The values of the free numbers.
    """

    route: "BaseRoute"
    values: Values

    @property
    @abstractmethod
    def log_evidence(self) -> float:
        """The log density of the readings under a Gaussian prior."""

    def gradient(self, correction: Correction) -> dict[Free, float]:
        """Return those derivatives of the corrected log evidence that are cheap."""
        return {}

    def correction(self, *, rough: bool) -> Correction:
        """Return what a non-Gaussian prior adds to `log_evidence`, without communicating."""
        return Correction()


class EvidenceError(NamedTuple):
    """The estimated error of an approximate log evidence, and of its derivative by log(length)."""

    of_value: float = 0.0
    of_derivative: float = 0.0


class BaseRoute(ABC):
    """A model's algebra, with the work that other hyperparameters can reuse.

    Attributes:
        comm: The ranks that share it.
        name: What the user passes as `method`.
        scales_are_cheap: Whether changing only ρ, σ and the noise needs no PDE solve.
        is_sampled: Whether `BaseConditioning.correction` adds a sampled term to the evidence.
        is_light: Whether dozens of its conditionings may be kept in memory at once.
    """

    comm: MPI.Comm
    name: str
    scales_are_cheap: bool
    is_sampled = False
    is_light = True

    @abstractmethod
    def condition(self, values: Values) -> BaseConditioning:
        """Condition the model at these values, or raise `Degenerate` if it is singular there."""

    @abstractmethod
    def variances(self, part: Single, values: Values) -> Array:
        """Return roughly the variance that one source, at scale one, has at each channel.

        The values need only hold the free shape parameters.
        """

    @property
    def is_approximate(self) -> bool:
        """Whether `condition` approximates the evidence, which a search must then check."""
        return False

    def approximation_error(self, values: Values) -> EvidenceError:
        """Compare the evidence that `condition` gives at these values with the exact one."""
        return EvidenceError()

    def refine(self, values: Values) -> None:  # noqa: B027
        """Make the approximation accurate near these values."""

    def make_exact(self) -> None:  # noqa: B027
        """Stop approximating, as is needed before a posterior is made."""

    def tidy(self) -> None:  # noqa: B027
        """Free what only other values of the free numbers would need."""


class ReadingScales(NamedTuple):
    """The natural sizes of the readings, from which ranges, starts and default priors follow.

    Attributes:
        rho: A least-squares estimate of ρ.
        scatter: For each channel, the root mean square of its set's readings about the prior's
            mean. It is positive.
        size: The same about zero, and at least `scatter`.
    """

    rho: float
    scatter: Array
    size: Array


class Remade[C](Sequence[C]):
    """A sequence whose items are too large to keep, and so are made again whenever they are used.

    Args:
        make: Makes an item from its key.
        keys: The key of each item.
        first: The first item, which is kept.
    """

    def __init__(self, make: Callable[[Any], C], keys: Sequence[Any], first: C):
        self._make, self._keys, self._first = make, keys, first

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, index: Any) -> Any:
        return self._first if index == 0 else self._make(self._keys[index])


@dataclass(frozen=True, eq=False)
class Outcome[C: BaseConditioning]:
    """What `condition`, `fit` or `infer` found, from which a model makes its result.

    Attributes:
        components: The model at one set of hyperparameters, or for `infer` at several. The one
            that best stands for them all comes first. Each use may condition anew; see `Remade`.
        weights: Their shares of the posterior, which are positive and add up to one.
        points: From `infer`, the values of each component.
        shapes: For `mixed`, the free shapes of each component if scales are cheap.
        converged: Whether the search, and any averaging, ended as it should.
        at_bounds: For each learnt number that sits on a bound, "lower" or "upper".
        quantiles: From `infer`, the 2.5%, 50% and 97.5% quantiles of each free number.
        integrated: From `infer`, the log evidence integrated over the free numbers, and its error.
        notes: Lines for the summary.
    """

    components: Sequence[C]
    weights: Sequence[float] = (1.0,)
    points: Sequence[Values] = ()
    shapes: Sequence[Hashable] | None = None
    converged: bool = True
    at_bounds: Mapping[str, str] = field(default_factory=dict)
    quantiles: Mapping[Free, tuple[float, float, float]] = field(default_factory=dict)
    integrated: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()

    @property
    def central(self) -> C:
        """The only component, or the one that best stands for them all."""
        return self.components[0]

    @property
    def values(self) -> Values:
        """The values to report for the free numbers, which are medians if they were averaged."""
        return {**self.central.values, **{x: q[1] for x, q in self.quantiles.items()}}

    def mapped(self, change: Callable[[C], Any]) -> "Outcome[Any]":
        """Return this with a function applied to each component, and no more of them in memory."""
        components, first = self.components, change(self.central)
        if not isinstance(components, Remade):
            return replace(self, components=[first, *map(change, components[1:])])
        keys = range(len(components))
        return replace(self, components=Remade(lambda k: change(components[k]), keys, first))


def conditioned_at(route: BaseRoute, points: Sequence[Values]) -> Sequence[Any]:
    """Return the model at each of some values, kept in memory if the route is light."""
    if route.is_light or len(points) == 1:
        return [route.condition(values) for values in points]
    return Remade(route.condition, points, route.condition(points[0]))


class StatisticalModel(ABC):
    """A prior, its readings and their errors, of any kind.

    Attributes:
        comm: The ranks that share it.
        parameters: All hyperparameters, given or free, each with a name of its own. A free one of
            the kind "rho", "noise" or "time" stands alone. Any other belongs to a free source.
    """

    comm: MPI.Comm
    parameters: tuple[Parameter, ...]

    @property
    def free_names(self) -> dict[str, Free]:
        """The free number behind each name that has one."""
        return {p.name: p.number for p in self.parameters if isinstance(p.number, Free)}

    @property
    def frees(self) -> list[Free]:
        """The distinct free numbers."""
        return list(dict.fromkeys(self.free_names.values()))

    @property
    @abstractmethod
    def free_sources(self) -> Sequence[Single]:
        """The laws of the sources that have a free scale or shape."""

    @abstractmethod
    def is_scaled_by_rho(self, part: Single) -> bool:
        """Say whether a free source belongs to the prior, and not to the errors beside it."""

    @abstractmethod
    def reading_scales(self) -> ReadingScales:
        """Return the natural sizes of the readings."""

    @abstractmethod
    def noise_effect(self, free: Free) -> Array:
        """Return the standard deviation that one unit of a free noise level gives each channel."""

    def variances_beside_trend(self, route: BaseRoute, part: Single, shapes: Values) -> Array:
        """Return what `BaseRoute.variances` does, less the part that a trend can take up."""
        return route.variances(part, shapes)

    def time_range(self) -> tuple[float, float]:
        """Return the time step and the duration, for a model with a parameter of kind "time"."""
        raise NotImplementedError

    @abstractmethod
    def route(self, method: str, values: Values) -> BaseRoute:
        """Return the route that the user asked for, given typical values for the free shapes."""

    def conditioned(self, method: str) -> BaseConditioning:
        """Condition a model in which nothing is free."""
        return self.route(method, {}).condition({})

    def is_linear(self) -> bool:
        """Say whether `relinearised` is known to be needless, which saves a little time."""
        return type(self).relinearised is StatisticalModel.relinearised

    def relinearised(self, method: str, values: Values, tolerance: float) -> "StatisticalModel":
        """Return the model linearised at the inputs that are most probable for these values.

        It is this very model if that would change its predictions by less than a tolerance, in
        posterior standard deviations. Otherwise it has the same free numbers.

        Raises:
            NotSettled: If the iteration does not converge.
        """
        return self

    def linearisation_error(self, conditioning: Any) -> float:
        """Return the error against a few true solves, in posterior standard deviations."""
        return 0.0

    @abstractmethod
    def posterior(self, outcome: Outcome[Any]) -> "BasePosterior":
        """Return the result that the user gets, and warn of anything that is wrong with it."""


class NotSettled(Exception):
    """The most probable inputs were not found. `model` is linearised at the last point reached."""

    def __init__(self, model: StatisticalModel):
        self.model = model

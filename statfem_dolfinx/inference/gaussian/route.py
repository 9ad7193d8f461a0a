"""What `condition` and `fit` need of a way to do the algebra."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from statfem_dolfinx.inference.gaussian.chaos_evidence import Correction, Shrinkage
from statfem_dolfinx.inference.model.discrete import Model
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.laws import Law, Single


@dataclass(frozen=True)
class Residuals:
    """The readings' means y against the prior, whose precision P has the trend integrated out.

    Attributes:
        readings: y.
        weights: P times y less its prior mean.
        noise: The variance of each mean's error, or `None` if the errors are correlated.
        times_precision: Multiplies columns by P.
        precision_diagonal: The diagonal of P, if the route has it.
    """

    readings: Array
    weights: Array
    noise: Array | None
    times_precision: Callable[[Array], Array]
    precision_diagonal: Array | None = None


@dataclass(frozen=True)
class Evidence:
    """The readings' density for one set of values.

    Attributes:
        log: Computes the log evidence for a Gaussian prior of the same moments alike on every rank.
        misfit: The means' squared distance from the prior's, in standard deviations.
        freedom: That distance's degrees of freedom.
        residuals: Computes the details, or `None` if the route has none by channel.
        law: Builds the posterior law of all the model's variables.
        shrinkage: Computes what the readings say of the model's chaos, without communicating.
        gradient: Its derivatives by those free numbers for which they are cheap, with or without
            the chaos's correction.
    """

    log: Callable[[], float]
    misfit: float
    freedom: int
    residuals: Callable[[], Residuals | None]
    law: Callable[[], Law]
    shrinkage: Callable[[], Shrinkage]
    gradient: Callable[[Correction | None], dict[Free, float]] = lambda _: {}


class Route(ABC):
    """A model's algebra. Everything is collective.

    Attributes:
        scales_are_cheap: Whether changing only ρ, σ and the noise needs no PDE solve.
    """

    name: str
    scales_are_cheap: bool

    def __init__(self, model: Model):
        self.model = model

    @abstractmethod
    def evidence(self, values: Values) -> Evidence:
        """Condition the model with its free numbers set."""

    def with_model(self, model: Model) -> "Route":
        """The route for `model.with_data(...)`, which keeps this one's work if it can."""
        if model.channels.matrix is not self.model.channels.matrix:
            return type(self)(model)
        other = copy.copy(self)
        other.model = model
        return other

    def tidy(self) -> None:  # noqa: B027
        """Free what only other values of the free numbers would need."""

    @abstractmethod
    def variances(self, part: Single, values: Values) -> Array:
        """Roughly, the variance at each channel of a source at scale one."""

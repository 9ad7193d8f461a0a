"""What `condition` and `fit` need of a way to do the algebra."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from statfem_dolfinx.fields.laws import Law, Single
from statfem_dolfinx.inference.model import Model
from statfem_dolfinx.parameters import Free, Values


@dataclass(frozen=True)
class Evidence:
    """The readings' density for one set of values.

    Attributes:
        log: Computes the log evidence, the same on every rank.
        law: Builds the posterior law of all the model's variables.
        gradient: Its derivatives by those free numbers for which they are cheap.
    """

    log: Callable[[], float]
    law: Callable[[], Law]
    gradient: Callable[[], dict[Free, float]] = dict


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

    @abstractmethod
    def spread(self, part: Single, values: Values) -> float:
        """The typical size at the sensors of a source at scale one."""

"""`InTime`: an input or a discrepancy that fluctuates."""

from typing import Any

from statfem_dolfinx.covariances.base import Covariance, Normal
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.parameters import Number, Parameter, checked_number


class InTime:
    """A distribution that fluctuates about its mean, for `transient_prior` and its discrepancy.

    It is stationary: at any one time it has the given distribution, and two times have the
    correlation exp(−|t − t′| / correlation_time). Its value at a step's end serves for that step.

    Args:
        distribution: A covariance for a `Function` or a discrepancy, or `Normal` for a `Constant`.
        correlation_time: A positive number in the unit of the prior's `times`, or `Free()`. One
            far below the time step makes all steps independent.

    Example:
        >>> import statfem_dolfinx as sf
        >>> sf.InTime(sf.Normal(0.5), 60.0)
        InTime(Normal(0.5), 60.0)
    """

    __slots__ = ("__weakref__", "correlation_time", "distribution")

    def __init__(self, distribution: Covariance | Normal, correlation_time: Number):
        if not isinstance(distribution, Covariance | Normal):
            raise InputError(
                "InTime needs a distribution such as Matern(sigma, length) or Normal(std), not "
                f"{distribution!r:.60}."
            )
        self.distribution = distribution
        self.correlation_time = checked_number(correlation_time, "correlation_time")

    def __repr__(self) -> str:
        return f"InTime({self.distribution!r}, {self.correlation_time!r})"


def split_in_time(declared: Any, name: str) -> tuple[Any, Parameter | None]:
    """Return a distribution at one time, and its correlation time if it fluctuates."""
    if not isinstance(declared, InTime):
        return declared, None
    number = checked_number(declared.correlation_time, "correlation_time")
    return declared.distribution, Parameter(f"{name}.correlation_time", number, "time")

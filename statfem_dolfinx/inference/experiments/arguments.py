"""The arguments of a call with a dict of priors, as those of one call for each experiment."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.model.declaration import Arguments
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.spaces.space import Space

# What an experiment gets if a dict leaves it out.
_DEFAULTS = {
    "discrepancy": None,
    "rho": 1.0,
    "trend": None,
    "discrepancy_varies": False,
    "outside": "error",
}


def by_experiment(arguments: Arguments) -> dict[str, Arguments]:
    """Return each experiment's own arguments, in the order of the priors.

    Any argument but the priors and the readings may be one value for all, or a dict by name.
    """
    priors, readings = arguments.prior, arguments.observations
    if not isinstance(priors, Mapping) or not isinstance(readings, Mapping):
        raise InputError(
            "For several experiments, give both the priors and the readings as dicts with the "
            "same names: ({'bend': prior1, 'twist': prior2}, {'bend': data1, 'twist': data2}). "
            "For several kinds of readings of one prior, give a list of them."
        )
    if not priors or not all(isinstance(name, str) and name for name in priors):
        raise InputError(f"Name each experiment with a string. The priors have {list(priors)}.")
    if priors.keys() != readings.keys():
        raise InputError(
            f"The priors are named {list(priors)} and the readings {list(readings)}. Give both "
            "the same names. To predict a case that was not read, make its prior afterwards, with "
            "uncertain={coefficient: posterior.input(coefficient)}."
        )
    for argument in _DEFAULTS:
        given = getattr(arguments, argument)
        if isinstance(given, Mapping) and (unknown := [x for x in given if x not in priors]):
            raise InputError(f"{argument} names {unknown}, but the experiments are {list(priors)}.")

    def own(argument: str, name: str) -> Any:
        given = getattr(arguments, argument)
        return given.get(name, _DEFAULTS[argument]) if isinstance(given, Mapping) else given

    return {
        name: arguments._replace(
            prior=prior, observations=readings[name], **{x: own(x, name) for x in _DEFAULTS}
        )
        for name, prior in priors.items()
    }


@contextmanager
def in_experiment(name: str) -> Iterator[None]:
    """Put an experiment's name before the message of any `InputError` in a `with` block."""
    try:
        yield
    except InputError as error:
        error.args = (f"In the experiment {name!r}: {error}",)
        raise


class OwnCovariance(Covariance):
    """An experiment's covariance, whose hyperparameters carry the experiment's name."""

    __slots__ = ("_covariance", "_experiment")

    def __init__(self, covariance: Covariance, experiment: str):
        self._covariance, self._experiment = covariance, experiment

    def discretise(self, space: Space, name: str) -> LinearMap:
        return self._covariance.discretise(space, f"{self._experiment}.{name}")

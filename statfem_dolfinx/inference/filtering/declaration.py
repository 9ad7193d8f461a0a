"""The arguments of `condition`, `fit`, `infer` or `Filter`, for priors that change in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from statfem_dolfinx.covariances.by_block import checked_discrepancy
from statfem_dolfinx.covariances.in_time import split_in_time
from statfem_dolfinx.covariances.random_field import independent
from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.fields.transient.experiment import Experiment
from statfem_dolfinx.fields.transient.history import History
from statfem_dolfinx.fields.transient.readings import Instruments, Readings
from statfem_dolfinx.inference.experiments.arguments import by_experiment, in_experiment
from statfem_dolfinx.inference.model.declaration import Arguments, rho_parameters
from statfem_dolfinx.inference.model.trend import DiscreteTrend
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.readings import Observations, copied_sets
from statfem_dolfinx.parameters import Parameter
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sharing import merged, require_same_ranks
from statfem_dolfinx.random.sources import Source


@dataclass(frozen=True, eq=False)
class Declared:
    """One experiment, with what only its result needs.

    Attributes:
        experiment: The experiment.
        observations: The user's own `Observations`, or a list of them.
        trend: Its trend.
        trend_at_sensors: H T, shape (channels, functions).
        errors: The law of its discrepancy and its bias.
    """

    experiment: Experiment
    observations: Any
    trend: DiscreteTrend
    trend_at_sensors: Array
    errors: Product

    @property
    def instruments(self) -> Instruments:
        """Its sensors."""
        assert self.experiment.instruments is not None
        return self.experiment.instruments

    @property
    def readings(self) -> Readings:
        """Its readings."""
        assert self.experiment.readings is not None
        return self.experiment.readings

    @property
    def law(self) -> Product:
        """The law of the sources of its inputs."""
        return Product(Single(x) for x in self.experiment.inputs if isinstance(x, Source))

    @property
    def own_parameters(self) -> list[Parameter]:
        """Its hyperparameters, but for those of the inputs."""
        experiment = self.experiment
        time = [] if experiment.correlation is None else [experiment.correlation]
        noise = self.instruments.likelihood.parameters
        return [*experiment.rhos, *noise, *self.errors.parameters, *time]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """All its hyperparameters."""
        times = [x for x in self.experiment.inputs.values() if x is not None]
        return _distinct([*self.own_parameters, *self.law.parameters, *times])

    def as_given(self, by_set: list[Any]) -> Any:
        """Return a result for each set as a list, or the only one if no list of sets was given."""
        return by_set[0] if isinstance(self.observations, Observations) else by_set


def is_transient(prior: Any) -> bool:
    """Say whether a prior, or any in a dict of them, changes in time."""
    priors = prior.values() if isinstance(prior, Mapping) else [prior]
    return any(isinstance(x, History) for x in priors)


def declared_all(arguments: Arguments) -> dict[str, Declared]:
    """Check a call. A single experiment gets the empty name. Collective."""
    if not isinstance(arguments.prior, Mapping) and not isinstance(arguments.observations, Mapping):
        return {"": declared(arguments)}
    experiments = {}
    for name, own in by_experiment(arguments).items():
        with in_experiment(name):
            experiments[name] = declared(own)
    require_same_ranks(
        {name: x.experiment.evolution.layout.comm for name, x in experiments.items()}
    )
    return experiments


def declared(arguments: Arguments, sets: Sequence[Observations] | None = None) -> Declared:
    """Check the arguments of one experiment. With `sets`, it has those sensors and no readings."""
    prior = arguments.prior
    if not isinstance(prior, History) or not prior.is_prior:
        raise InputError(
            "The prior must be the very History that transient_prior returned. For more readings, "
            "condition that on all of them, or use Filter. A steady experiment cannot stand beside "
            "transient ones: condition it first, and declare its posterior.input(...) as uncertain."
        )
    if arguments.discrepancy_varies:
        raise InputError(
            "In time, a discrepancy that varies is InTime(covariance, correlation_time). Give "
            "that in place of discrepancy_varies=True."
        )
    experiment, is_read = prior.experiment, sets is None
    evolution, space = experiment.evolution, prior.space
    sets = copied_sets(arguments.observations) if sets is None else sets
    points = {key: evolution.initial[x.rows] for key, x in evolution.carried.items()}
    points[None] = next(iter(points.values()))
    points |= {key: x.value.offset for key, x in evolution.inputs.items()}
    instruments = Instruments(experiment.parts, sets, arguments.outside, points)
    for name in (x for key, x in evolution.idle.items() if key not in instruments.held):
        warn(
            f"The uncertain Constant {name} is in neither a, L, a Dirichlet condition nor a "
            "sensor's quantity. If that is not meant, declare the very object of the forms."
        )
    covariance, correlation = split_in_time(arguments.discrepancy, "discrepancy")
    discrepancy = LinearMap(space.layout)
    if covariance is not None:
        discrepancy = checked_discrepancy(covariance).discretise(space, "discrepancy")
    rhos = rho_parameters(arguments.rho, len(space.scalars))
    if len(set(rhos)) > 1 and (instruments.channels.entry < 0).any():
        raise InputError(
            "A rho for each component needs sensors that each read one component, with no "
            "quantity or direction. Give one rho."
        )
    trend = DiscreteTrend(arguments.trend, space, instruments.sensors)
    grid = np.array([x.time for x in evolution.settings])
    experiment = replace(
        experiment,
        discrepancy=discrepancy,
        correlation=correlation,
        trend=trend.map,
        rhos=rhos,
        instruments=instruments,
        readings=Readings(instruments, grid) if is_read else None,
    )
    errors = Product([independent([discrepancy]), instruments.bias.law])
    given = arguments.observations
    given = list(given) if isinstance(given, list) else given
    return Declared(experiment, given, trend, trend.read_by(instruments.channels), errors)


def joint_parameters(experiments: Mapping[str, Declared]) -> tuple[Product, tuple[Parameter, ...]]:
    """Return the law of all inputs, and all hyperparameters with a name of its own for each."""
    law = merged({name: x.law for name, x in experiments.items()})[0]
    if list(experiments) == [""]:
        return law, experiments[""].parameters
    parameters, times = [], dict[str, Parameter]()
    for name, own in experiments.items():
        parameters += [replace(x, name=f"{name}.{x.name}") for x in own.own_parameters]
        for time in (x for x in own.experiment.inputs.values() if x is not None):
            is_new = times.setdefault(time.name, time).number is not time.number
            times |= {f"{name}.{time.name}": time} if is_new else {}
    named = (replace(time, name=name) for name, time in times.items())
    return law, _distinct([*parameters, *law.parameters, *named])


def _distinct(parameters: Sequence[Parameter]) -> tuple[Parameter, ...]:
    return tuple({parameter.name: parameter for parameter in parameters}.values())

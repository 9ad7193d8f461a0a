"""A model's first-order expansion about one value of its variables, and how far two differ.

The model may be several experiments that share variables. Everything is collective.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.errors import AccuracyWarning, InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.forward_model import LinearModel
from statfem_dolfinx.inference.model.discrete import DiscreteModel, PriorReadings
from statfem_dolfinx.linalg.layout import Array, largest, summed
from statfem_dolfinx.observations.repeats import Pooled
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.sources import Blocks

# A difference under this share of a value may be a nonlinear solver's own error.
_SOLVER_ERROR = 1e-6


@dataclass(frozen=True)
class State:
    """Some values of all that a model is not linear in, as columns.

    Attributes:
        variables: The variables of the priors.
        errors: For each experiment (d + Tβ)/ρ, which a sensor that is not linear also sees.
    """

    variables: Blocks
    errors: list[Array]

    @classmethod
    def of(
        cls, models: Sequence[DiscreteModel], values: Values, variables: Blocks, count: int
    ) -> "State":
        """Return the state for columns of the variables, of which those left out are zero."""
        own = dict.fromkeys(x for model in models for x in model.declared.prior.law.variables)
        errors = [
            (x.discrepancy + x.trend.map).forward(variables, count) / (x.rho(values)[0] or np.inf)
            if sensors_move(x)
            else np.zeros((x.space.layout.owned, count))
            for x in models
        ]
        return cls({x: variables.get(x, np.zeros((x.layout.owned, count))) for x in own}, errors)

    @property
    def count(self) -> int:
        """The number of columns."""
        return self.errors[0].shape[1]

    def plus(self, other: "State", factor: float = 1.0) -> "State":
        """Return this plus a multiple of another. A single column is added to all."""
        variables = {x: own + factor * other.variables[x] for x, own in self.variables.items()}
        pairs = zip(self.errors, other.errors, strict=True)
        return State(variables, [own + factor * more for own, more in pairs])

    def column(self, index: int) -> "State":
        """Return one of the columns."""
        variables = {x: own[:, [index]] for x, own in self.variables.items()}
        return State(variables, [own[:, [index]] for own in self.errors])


class Predicted(NamedTuple):
    """What an expansion gives for the columns of a state.

    Attributes:
        readings: The channels of all experiments, without ρ, on every rank.
        fields: The owned rows of each experiment's field u.
    """

    readings: Array
    fields: list[Array]

    def column(self, index: int) -> "Predicted":
        """Return one of the columns."""
        return Predicted(self.readings[:, [index]], [x[:, [index]] for x in self.fields])


def sensors_move(model: DiscreteModel) -> bool:
    """Say whether the sensors' matrices depend on the point of linearisation."""
    is_nonlinear = bool(model.sensors.input_matrices) or not model.sensors.is_linear
    return is_nonlinear and model.declared.prior.formula is None


def may_be_nonlinear(model: DiscreteModel) -> bool:
    """Say whether there is anything that could be linearised at another point."""
    forward = model.declared.prior.forward_model
    return sensors_move(model) or not (forward is None or isinstance(forward, LinearModel))


class Expansion:
    """The priors and sensors of some experiments, linearised at one point.

    Args:
        models: The experiments.
        priors: Their priors, if not the models' own.
    """

    def __init__(self, models: Sequence[DiscreteModel], priors: Sequence[DiscreteField] = ()):
        self._models, self._priors = models, priors or [x.declared.prior for x in models]
        self._readings = []
        for model, prior in zip(models, self._priors, strict=True):
            sensors, declared = model.sensors, model.declared
            if priors and sensors_move(model):
                sensors = prior.sensors_for(declared.sets, declared.outside, nonlinear=True)
            self._readings.append(PriorReadings(sensors, *prior.read_by(sensors)))

    def at(self, state: State) -> "Expansion | None":
        """Return the expansion about another point, or `None` if it has no solution there."""
        parts = zip(self._models, self._priors, state.errors, strict=True)
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                priors = [_moved(*own, state.variables) for own in parts]
                return Expansion(self._models, priors)
        except InputError:
            return None

    def predicted(self, state: State) -> Predicted:
        """Return the readings and the fields, to first order."""
        readings = []
        for model, own, errors in zip(self._models, self._readings, state.errors, strict=True):
            rows = own.map.forward(state.variables, state.count) + own.sensors.matrix @ errors
            rows = own.offset[:, None] + own.sensors.layout.gather(rows)
            readings.append(rows[model.channels.rows])
        fields = [x.value.values(state.variables, state.count) for x in self._priors]
        return Predicted(np.vstack(readings), fields)

    def models(self) -> list[DiscreteModel]:
        """Return the experiments with these priors."""
        parts = zip(self._models, self._priors, self._readings, strict=True)
        return [DiscreteModel(replace(x.declared, prior=prior), own) for x, prior, own in parts]


def _moved(
    model: DiscreteModel, prior: DiscreteField, errors: Array, variables: Blocks
) -> DiscreteField:
    """Return a prior that is linearised at one column of variables, and whose sensors will be."""
    point = {key: x.values(variables, 1)[:, 0] for key, x in prior.inputs.items() if x}
    if (forward := prior.forward_model) is not None and not isinstance(forward, LinearModel):
        prior = forward.linearise(point | {None: prior.value.values(variables, 1)[:, 0]})
    if not sensors_move(model):
        return prior
    response = prior.value.values(variables, 1) + errors
    return replace(prior, linearised_at=point | {None: response[:, 0]})


class Yardstick:
    """The sizes against which differences between predictions count.

    Args:
        models: The experiments.
        values: The values of their free numbers, or `None` to leave the noise out.
        samples: What is predicted for some samples of the posterior.

    Attributes:
        of_readings: For each channel, its noise and its spread over the samples, as a column.
    """

    def __init__(self, models: Sequence[DiscreteModel], values: Values | None, samples: Predicted):
        noise = 0.0 if values is None else np.concatenate([_noise(x, values) for x in models])
        readings, self._spaces = samples.readings, [x.space for x in models]
        floor = _SOLVER_ERROR * np.abs(readings).max(axis=1)
        sizes = np.sqrt(noise**2 + readings.var(axis=1) + floor**2)
        self.of_readings = np.where(sizes > 0, sizes, np.inf)[:, None]
        self._of_fields = self._by_component(
            [x.var(axis=1) + _SOLVER_ERROR**2 * (x**2).mean(axis=1) for x in samples.fields]
        )

    def _by_component(self, squares: list[Array]) -> Array:
        sums = []
        for space, own in zip(self._spaces, squares, strict=True):
            count = int(largest(space.comm, space.row_components)) + 1
            sums.append(summed(space.comm, 1.0 * np.bincount(space.row_components, own, count)))
            # A component that is zero by symmetry holds nothing but round-off.
            sums[-1] = np.where(sums[-1] > 1e-20 * sums[-1].max(), sums[-1], 0.0)
        return np.concatenate(sums)

    def in_readings(self, a: Predicted, b: Predicted) -> float:
        """Return the root mean square difference between two predictions of the readings."""
        size = np.sqrt(np.mean(((a.readings - b.readings) / self.of_readings) ** 2))
        return self._spaces[0].comm.bcast(float(size))

    def in_fields(self, a: Predicted, b: Predicted) -> float:
        """Return the same for the component of a field in which it is largest."""
        squares = [((x - y) ** 2).mean(axis=1) for x, y in zip(a.fields, b.fields, strict=True)]
        ratios = self._by_component(squares) / np.where(self._of_fields, self._of_fields, np.inf)
        return self._spaces[0].comm.bcast(float(ratios.max()) ** 0.5)

    def between(self, a: Predicted, b: Predicted) -> float:
        """Return the larger of the two."""
        return max(self.in_readings(a, b), self.in_fields(a, b))


def _noise(model: DiscreteModel, values: Values) -> Array:
    """Return the noise of each channel's mean reading, over ρ."""
    variance = Pooled(model.channels.values, model.likelihood.std(values)).variance
    return np.sqrt(variance) / np.maximum(np.abs(model.rho_at_sensors(values)), 1e-30)

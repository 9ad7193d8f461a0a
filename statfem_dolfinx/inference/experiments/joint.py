"""The channels of several experiments, one below the other, as one model.

Experiment k reads y_k = H_k(ρ_k u_k + d_k + T_k β_k) + e_k. Its discrepancy, trend and noise are
its own, so only the variables that the priors u_k share couple the experiments. The routes see
nothing but maps to the channels, and so never learn that these come from several meshes.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.linalg

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.channels import Channels
from statfem_dolfinx.observations.likelihood import Likelihood
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.observations.sensors import Sensors
from statfem_dolfinx.parameters import Parameter, Values
from statfem_dolfinx.random.laws import Product
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable


class JointModel(DiscreteModel):
    """Several experiments as one model. Construction is collective.

    It has all that a `DiscreteModel` has at the channels. Of what that has on the mesh it has only
    `space`, which is the largest experiment's and serves to estimate costs.

    Args:
        experiments: The models by name, whose priors are written in one set of variables.
        like: An earlier model of the same sensors. If the same channels were read, this one shares
            its maps.

    Attributes:
        experiments: Those models, with their trends as parts of this one's.
        rows: The channels of each experiment.
    """

    def __init__(self, experiments: Mapping[str, DiscreteModel], like: "JointModel | None" = None):
        self.experiments, models = dict(experiments), list(experiments.values())
        self.comm = models[0].comm
        self.space = max((x.space for x in models), key=lambda space: space.layout.size)
        sets = tuple(x for name, model in experiments.items() for x in _named_sets(name, model))
        rhos = tuple(_named(name, p) for name, x in experiments.items() for p in x.declared.rhos)
        self.declared = replace(models[0].declared, observations=sets, sets=sets, rhos=rhos)
        self.sensors = _sensors(models) if like is None else like.sensors
        self.channels = Channels(self.sensors, sets, like.channels if like else None)
        self.likelihood = Likelihood(self.channels)
        ends = np.cumsum([0, *(len(x.channels) for x in models)]).tolist()
        self.rows = {name: slice(*x) for name, x in zip(experiments, pairwise(ends), strict=True)}
        self.trend_at_sensors = scipy.linalg.block_diag(*(x.trend_at_sensors for x in models))
        self._unite_laws(models)
        if like is None:
            self.parameters = _parameters(experiments, self.prior_law)
            self.trend = copy.copy(models[0].trend)  # of which the routes use only the variable
            self.trend.variable = Variable(Layout.even(self.comm, self.trend_at_sensors.shape[1]))
            self.experiments = _as_parts(experiments, self.trend.variable)
        else:
            self.parameters, self.trend = like.parameters, like.trend
        self._stack_maps(like if like and like.channels.layout is self.channels.layout else None)

    def _unite_laws(self, models: list[DiscreteModel]) -> None:
        self.prior_law = _united(x.prior_law for x in models)
        self.renewed_law = _united(x.renewed_law for x in models)
        if set(self.prior_law.parts) & set(self.renewed_law.parts):
            raise InputError(
                "Two experiments share a varying discrepancy, which only one of them draws anew. "
                "Pass discrepancy_varies=True."
            )
        self.discrepancy_law = _united(x.discrepancy_law for x in models)
        self.discrepancy_varies = any(x.discrepancy_varies for x in models)
        self.bias_law, every = _united(x.bias_law for x in models), np.arange(len(self.channels))
        self.bias_offsets = {
            part: np.isin(every, every[rows][reached])
            for model, rows in zip(models, self.rows.values(), strict=True)
            for part, reached in model.bias_offsets.items()
        }

    def _stack_maps(self, same: "JointModel | None") -> None:
        """Make the maps to the channels, or take those of a model with the same channels."""

        def joint(map_of: Callable[[DiscreteModel], LinearMap]) -> LinearMap:
            return self._stacked(map_of) if same is None else map_of(same)

        self.prior_observed = joint(lambda x: x.prior_observed)
        self.discrepancy_observed = joint(lambda x: x.discrepancy_observed)
        self.bias_observed = joint(lambda x: x.bias_observed)
        self.discrepancy = self.discrepancy_observed  # the routes ask only whether it has terms
        parts = (x.non_gaussian for x in self.experiments.values() if x.non_gaussian)
        self.non_gaussian = next(parts, None)
        if self.non_gaussian is not None:
            columns = self.prior_observed.columns_of(self.non_gaussian.source)
            self.non_gaussian = self.non_gaussian._replace(at_sensors=columns)

    def _stacked(self, map_of: Callable[[DiscreteModel], LinearMap]) -> LinearMap:
        """Return each experiment's map to its own channels as one map to all. Collective."""
        layout = self.channels.layout
        total, every = LinearMap(layout), layout.indices
        for name, model in self.experiments.items():
            rows, own = self.rows[name], map_of(model)
            i = every[(every >= rows.start) & (every < rows.stop)]
            place = Sparse.from_entries(i, i - rows.start, np.ones(len(i)), layout, own.layout)
            total += own.then(place)
        return total

    def with_readings(self, changed: Mapping[str, DiscreteModel]) -> "JointModel":
        """Return the model with other readings of the same sensors in some experiments."""
        return JointModel({**self.experiments, **changed}, self)

    @property
    def prior_at_sensors(self) -> Array:
        return np.concatenate([x.prior_at_sensors for x in self.experiments.values()])

    def response_observed(self, values: Values) -> LinearMap:
        return self._stacked(lambda x: x.response_observed(values))


def _named(experiment: str, parameter: Parameter) -> Parameter:
    own = parameter.name.removeprefix(f"{experiment}.")
    return replace(parameter, name=f"{experiment}.{own}")


def _named_sets(experiment: str, model: DiscreteModel) -> list[Observations]:
    """Return copies of an experiment's sets, whose hyperparameters then carry its name."""
    sets = [copy.copy(data) for data in model.declared.sets]
    for number, data in enumerate(sets):
        own = data.name or (f"observations{number}" if len(sets) > 1 else None)
        data.name = f"{experiment}.{own}" if own else experiment
    return sets


def _parameters(experiments: Mapping[str, DiscreteModel], inputs: Product) -> tuple[Parameter, ...]:
    """Return the hyperparameters of the inputs, and then those of each experiment by its name."""
    parameters = list(inputs.parameters)
    for name, model in experiments.items():
        of_inputs = model.prior_law.parameters
        parameters += [_named(name, x) for x in model.parameters if x not in of_inputs]
    return tuple({parameter.name: parameter for parameter in parameters}.values())


def _united(laws: Iterable[Product]) -> Product:
    return Product(dict.fromkeys(part for law in laws for part in law.parts))


def _sensors(models: list[DiscreteModel]) -> Sensors:
    """Number the sensors, and the entries of the fields, through all experiments."""
    sets, first, nothing = [], 0, Layout(models[0].comm, 0)
    for model in models:
        for own in model.sensors.sets:
            # A sensor that reads no single entry has one ρ for all, so the first entry will do.
            entries = [first + max(entry, 0) for entry in own.entries]
            empty = Sparse.zero(own.matrices[None].rows, nothing)
            sets.append(replace(own, matrices={None: empty}, entries=entries))
        first += len(model.declared.rhos)
    sensors = Sensors(sets)
    sensors.is_local = all(x.sensors.is_local for x in models)
    del sensors.matrix  # each experiment has its own
    return sensors


def _as_parts(
    experiments: Mapping[str, DiscreteModel], variable: Variable
) -> dict[str, DiscreteModel]:
    """Return copies of the models, whose trends' coefficients are parts of one variable.

    Their hyperparameters get the names that they would have alone.
    """
    result, first = {}, 0
    for name, model in experiments.items():
        result[name] = other = copy.copy(model)
        other.parameters = tuple(
            replace(x, name=x.name.removeprefix(f"{name}.")) for x in model.parameters
        )
        other.trend, own = copy.copy(model.trend), model.trend.variable
        if own.layout.size:
            pick = Sparse.selection(first + own.layout.indices, variable.layout)
            other.trend.map = LinearMap.of(variable, model.trend.map.matrix_for(own) @ pick)
            shown = model.trend.coefficients.matrix_for(own)
            other.trend.coefficients = LinearMap.of(variable, shown @ pick)
        first += own.layout.size
    return result

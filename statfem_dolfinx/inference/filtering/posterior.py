"""The result of conditioning a time loop, as the user sees it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
from dolfinx import fem
from scipy.linalg import block_diag

from statfem_dolfinx.errors import InputError, listing
from statfem_dolfinx.fields.field import Field, input_among
from statfem_dolfinx.fields.transient.estimate import Estimate
from statfem_dolfinx.fields.transient.history import History
from statfem_dolfinx.fields.transient.parts import Part
from statfem_dolfinx.fields.transient.reduced.coordinates import identity_of
from statfem_dolfinx.fields.transient.series import Series
from statfem_dolfinx.inference.diagnostics.estimates import Bias, TrendCoefficients
from statfem_dolfinx.inference.experiments.by_name import ByExperiment
from statfem_dolfinx.inference.filtering.checks import Misfit, at_channels, innovations, of_fixed
from statfem_dolfinx.inference.filtering.declaration import Declared
from statfem_dolfinx.inference.filtering.evidence import TimeConditioning
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.inference.result import BasePosterior, Record
from statfem_dolfinx.linalg.layout import Indices
from statfem_dolfinx.observations.student import is_outlier
from statfem_dolfinx.parameters import Parameter
from statfem_dolfinx.runtime import single_threaded


class _Inputs(Mapping[Any, Any]):
    """The uncertain coefficients, each of which is made when it is first asked for."""

    def __init__(self, makers: Mapping[Any, Callable[[], Any]]):
        self.makers, self._made = makers, dict[Any, Any]()

    def __getitem__(self, key: Any) -> Any:
        if key not in self._made:
            self._made[key] = input_among(self.makers, key)()
        return self._made[key]

    def __contains__(self, key: object) -> bool:
        return key in self.makers

    def __iter__(self) -> Iterator[Any]:
        return iter(self.makers)

    def __len__(self) -> int:
        return len(self.makers)


class HistoryPosterior(BasePosterior):
    """A time loop given its readings, from `condition`, `fit` or `infer`. Print it for a summary.

    Its histories run through all of the prior's `times`, so beyond the last reading they are a
    forecast. Like a `Posterior` it also has `hyperparameters`, `intervals`, `converged`,
    `at_bounds`, `log_evidence`, `observations`, `dropped` and `snapped`. All is collective.

    Attributes:
        response: The true response ρu + d + Tβ given all readings, as a `History`.
        filtered: The same at each time, given only the readings up to that time. Hyperparameters,
            weights and the point of linearisation come from all readings.
        discrepancy: d given all readings.
        method: "exact filter" or "low-rank filter".
        rank: The most columns that any step carried.
        lost_variance: The share of the solution's variance that truncation lost at the worst time.
            It is estimated from a few samples, and is zero for the exact filter.
        p_value: The chance that the model gives readings at least this far from its own mean.
        weights: Each reading's weight under `StudentT` noise, shaped like the values.
        outliers: The sensors that have an outlying reading, the worst first.
    """

    def __init__(
        self, declared: Declared, index: int, outcome: Outcome[TimeConditioning], name: str = ""
    ):
        self.declared, experiment = declared, declared.experiment
        weights, course = outcome.weights, outcome.central.sweep.courses[index]
        self._smoothed = smoothed = Estimate(
            [x.component(index) for x in outcome.components], weights
        )
        own = Estimate([x.component(index, is_filtered=True) for x in outcome.components], weights)
        self._so_far = own
        history = partial(History, experiment, estimate=lambda: smoothed)
        self._solution, self.response = history(experiment.solution), history(experiment.response)
        self.discrepancy = history(Part(experiment.evolution.space, None, experiment.discrepancy))
        self.filtered = History(experiment, experiment.response, lambda: own, is_filtered=True)
        inputs = _Inputs(
            {
                key: partial(_input, history(experiment.parts[key]), x.correlation is None)
                for key, x in experiment.evolution.inputs.items()
            }
        )
        sensors, sets = declared.instruments.sensors, tuple(declared.instruments.channels.sets)
        record = Record(
            sensors.layout.comm,
            sets,
            inputs,
            sensors.dropped,
            sensors.snapped,
            declared.trend_at_sensors,
            name or None,
        )
        super().__init__(record, declared.observations, declared.parameters, outcome)
        self.rank, self.lost_variance = course.rank, course.lost
        self.misfit = Misfit.of(outcome)
        self.p_value = self.misfit.test.p_value
        self.weights, self.outliers = self._weighed(index)

    def _weighed(self, index: int) -> tuple[Any, Indices]:
        readings, outcome = self.declared.readings, self.outcome
        first = sum(len(x.experiment.readings.dof) for x in outcome.central.sweep.courses[:index])
        tables = np.array(
            [x.weights[first : first + len(readings.dof)] for x in outcome.components]
        )
        weights = np.average(tables, axis=0, weights=outcome.weights)
        is_named = (
            np.average(is_outlier(tables, readings.dof), axis=0, weights=outcome.weights) > 0.5
        )
        channels = readings.channel[is_named][weights[is_named].argsort(kind="stable")]
        sensors = dict.fromkeys(self.declared.instruments.channels.sensor[channels])
        return self.declared.as_given(readings.shaped(weights)), np.array([*sensors], dtype=int)

    @property
    def solution(self) -> History:
        """The prior's history u given all readings."""
        return self._solution

    @single_threaded
    def input(self, coefficient: fem.Function | fem.Constant) -> Field | History:
        """Look up an uncertain coefficient given all readings.

        Args:
            coefficient: One of the keys of the `uncertain` that the prior was made with.

        Returns:
            A `History` if it is `InTime`. Otherwise its `Field` at the first time, which for a key
            of `state` is the initial condition.
        """
        return self.record.inputs[coefficient]

    @cached_property
    @single_threaded
    def innovations(self) -> Any:
        """Each reading less its prediction from the earlier steps, in standard deviations.

        They are shaped like the values, and are standard normal if the model is right. A run of
        large ones shows a failing sensor, or a change in the structure.
        """
        readings = self.declared.readings
        found = innovations(self._so_far.components[0])
        return self.declared.as_given(readings.shaped(found))

    @single_threaded
    def at_sensors(self) -> Any:
        """Predict what the sensors read without noise and bias at each step, given all readings.

        Returns:
            A `Series` of the shape (times, *one reading), with NaN for what was never read. If the
            observations are a list, there is one for each set.
        """
        instruments, estimate = self.declared.instruments, self._smoothed
        channels, starts = instruments.channels, instruments.sensors.starts
        found = np.array(at_channels(estimate, instruments.bias.map))
        table = np.full((*found.shape[:3], starts[-1]), np.nan)
        table[..., channels.rows] = found
        series = []
        for data, own in zip(channels.sets, np.split(table, starts[1:-1], axis=3), strict=True):
            means, stds = own.reshape(*own.shape[:3], *data.values.shape[1:])
            points = None if data.regions else np.array(data.points)
            series.append(
                Series(self.response.times.copy(), points, (estimate.weights, means, stds))
            )
        return self.declared.as_given(series)

    @single_threaded
    def bias(self) -> Bias:
        """Estimate each sensor's bias.

        Returns:
            Its mean and standard deviation, each shaped like one reading.
        """
        instruments, estimate = self.declared.instruments, self._smoothed
        if not instruments.bias.law.parts:
            raise InputError("No sensor has a bias. Declare one with Observations(..., bias=...).")
        output = instruments.channels.picked(instruments.bias.map)
        mean, covariance = of_fixed(estimate.components, estimate.weights, output)
        shaped = map(instruments.channels.shaped, (mean, np.sqrt(covariance.diagonal())))
        return Bias(*map(self.declared.as_given, shaped))

    @single_threaded
    def trend(self) -> TrendCoefficients:
        """Estimate the coefficients of the trend.

        Returns:
            Their names, means and covariance.
        """
        own, estimate = self.declared.trend, self._smoothed
        if not own.names:
            raise InputError("The model has no trend. Give one with trend=...")
        found = of_fixed(estimate.components, estimate.weights, own.coefficients)
        return TrendCoefficients(tuple(own.names), *found)

    def findings(self) -> list[str]:
        """Return a summary's lines on this experiment alone. This is internal."""
        times = self.response.times
        lines = [f"{len(times) - 1} steps from {times[0]:g} to {times[-1]:g}"]
        if self.method != "exact filter":
            lines[0] += f", rank {self.rank}, {self.lost_variance:.2%} of the variance lost"
        named = (
            ("OUTLIERS, given little weight", self.outliers),
            ("dropped, being outside the mesh", self.dropped),
            ("snapped, being outside the mesh", self.snapped),
        )
        return lines + [f"{what}: sensor {listing(x)}" for what, x in named if len(x)]

    def __repr__(self) -> str:
        lines = [*self.findings(), *self._summary(), *self.misfit.findings()]
        return "\n  ".join([f"Posterior in time given {self.observations!r}", *lines])


def _input(history: History, is_fixed: bool) -> Field | History:
    return history.at_time(history.times[0]) if is_fixed else history


class JointHistoryPosterior(BasePosterior, ByExperiment[HistoryPosterior]):
    """Several time loops that share inputs, given the readings of all.

    `posterior["north"]` is the `HistoryPosterior` of one, and iterating gives the names. The
    hyperparameters are named as in a `JointPosterior`. An `InTime` input fluctuates independently
    in each experiment, and `filtered` is given all readings of the other experiments.

    Attributes:
        experiments: The `HistoryPosterior` of each experiment by name.
        p_value: As for a `HistoryPosterior`, over all experiments.
    """

    def __init__(
        self,
        declared: Mapping[str, Declared],
        parameters: Sequence[Parameter],
        outcome: Outcome[TimeConditioning],
    ):
        self.experiments: dict[str, HistoryPosterior] = {}
        for index, (name, own) in enumerate(declared.items()):
            ends = {key.removeprefix(f"{name}."): x for key, x in outcome.at_bounds.items()}
            ends = {x.name: ends[x.name] for x in own.parameters if x.name in ends}
            self.experiments[name] = HistoryPosterior(
                own, index, replace(outcome, at_bounds=ends), name
            )
        makers, self._apart = {}, {}
        loops = {name: x.experiment.evolution.inputs for name, x in declared.items()}
        for key in dict.fromkeys(key for inputs in loops.values() for key in inputs):
            owners = {name: inputs[key] for name, inputs in loops.items() if key in inputs}
            kinds = {
                name if x.correlation else tuple(map(identity_of, x.sources))
                for name, x in owners.items()
            }
            if len(kinds) == 1:
                makers[key] = partial(self.experiments[next(iter(owners))].input, key)
            else:
                self._apart[key] = list(owners)
        records = [x.record for x in self.experiments.values()]
        firsts = np.cumsum([0, *(sum(map(len, x.sets)) for x in records)])
        record = Record(
            records[0].comm,
            tuple(data for x in records for data in x.sets),
            _Inputs(makers),
            np.concatenate([x.dropped + first for x, first in zip(records, firsts, strict=False)]),
            np.concatenate([x.snapped + first for x, first in zip(records, firsts, strict=False)]),
            block_diag(*(x.trend_at_sensors for x in declared.values())),
        )
        observations = {name: x.observations for name, x in declared.items()}
        super().__init__(record, observations, parameters, outcome)
        self.misfit = Misfit.of(outcome)
        self.p_value = self.misfit.test.p_value

    @property
    def solution(self) -> NoReturn:
        """Each experiment has its own: see `posterior[name].solution`."""
        raise InputError(
            f"Each experiment has its own. Name one, as in posterior[{next(iter(self))!r}]."
        )

    response = filtered = discrepancy = solution

    def input(self, coefficient: fem.Function | fem.Constant) -> Field | History:
        """Look up a coefficient that one prior declares, or that all that declare it share.

        Returns:
            What `HistoryPosterior.input` does.
        """
        if names := self._apart.get(coefficient):
            raise InputError(
                f"{' and '.join(names)} each have their own value of this coefficient, so ask "
                f"one: posterior[{names[0]!r}].input(...)."
            )
        return self.record.inputs[coefficient]

    def __repr__(self) -> str:
        lines = []
        for name, own in self.experiments.items():
            lines += [f"{name}: {own.observations!r}", *(f"  {x}" for x in own.findings())]
        lines += [*self._summary(), *self.misfit.findings()]
        return "\n  ".join([f"Posterior in time given {len(self)} experiment(s)", *lines])

"""The result of conditioning, as the user sees it."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import listing
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field, input_among
from statfem_dolfinx.inference.diagnostics import estimates
from statfem_dolfinx.inference.diagnostics.at_sensors import AtSensors, at_sensors
from statfem_dolfinx.inference.diagnostics.conflict import Conflict
from statfem_dolfinx.inference.diagnostics.leave_one_out import LeaveOneOut, leave_one_out
from statfem_dolfinx.inference.gaussian.route import Conditioning
from statfem_dolfinx.inference.gaussian.update import updated
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.inference.mixing import mixed
from statfem_dolfinx.inference.result import BasePosterior, Record, reconditioned
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.runtime import single_threaded


class Posterior(BasePosterior):
    """The model given the readings. Print it for a summary.

    It comes from `infer`, `fit` or `condition`. From `infer`, its fields and diagnostics are
    averaged over the free numbers.

    Attributes:
        response: The true response ρu + d + Tβ given the readings, without noise. If the
            discrepancy varies, it is that of a new reading, with a fresh d.
        discrepancy: d given the readings, or a fresh one if it varies.
        hyperparameters: The model's numbers by name, learnt or given. From `infer`, medians.
        intervals: From `infer`, the (low, high) that hold 95% of each learnt number's posterior.
        method: The route that ran: "sensor" or "sparse".
        converged: Whether `fit` reached a maximum, or `infer` a sound average and the most probable
            inputs. True if there was nothing to find.
        at_bounds: For each learnt number that sits on a bound, "lower" or "upper".
        p_value: The chance that the model gives mean readings at least this far from its own mean.
        scatter_p_value: The chance that repeated readings scatter about their means at least as
            widely as these, given their noise and any varying discrepancy. It is 1 without repeats.
        weights: How much each reading counts, shaped like the values, or a list of such arrays.
            With `StudentT` noise it is about one for a sound reading and near zero for an outlier.
            It is one with Gaussian noise, and NaN for a missing reading.
        outliers: The indices of sensors with `StudentT` noise that have a reading over five scales
            from the posterior, the worst first. Sensors are numbered through all sets.
        observations: The readings.
        dropped: The indices of sensors outside the mesh that were left out.
        snapped: The indices of sensors outside the mesh that were moved onto it.
    """

    def __init__(
        self,
        outcome: Outcome[Conditioning] | Conditioning,
        fields: Sequence[DiscreteField] | None = None,
    ):
        outcome = outcome if isinstance(outcome, Outcome) else Outcome([outcome])
        self.conditioning = conditioning = outcome.central
        model = conditioning.model
        solution, response, discrepancy, *rest = map(Field, fields or averaged(outcome, fields_of))
        self._solution, self.response, self.discrepancy = solution, response, discrepancy
        keys = [key for key, x in model.declared.prior.inputs.items() if x]
        inputs = dict(zip(keys, rest, strict=True))
        sensors, sets = model.sensors, model.declared.sets
        record = Record(
            model.comm, sets, inputs, sensors.dropped, sensors.snapped, model.trend_at_sensors
        )
        super().__init__(record, model.declared.observations, model.parameters, outcome)
        self.conflict = Conflict.of(outcome)
        self.p_value, self.scatter_p_value = (test.p_value for test in self.conflict)
        self._weighing = estimates.Weighing(outcome)
        self.weights, self.outliers = self._weighing.weights, self._weighing.outliers.copy()
        self._covariance_error = solution.discrete.law.error

    @property
    def solution(self) -> Field:
        """The prior's field u given the readings."""
        return self._solution

    def input(self, coefficient: fem.Function | fem.Constant) -> Field:
        """Look up an uncertain coefficient given the readings.

        Args:
            coefficient: One of the keys of the `uncertain` that the prior was made with.

        Returns:
            Its field. For a `Constant`, the mean, std and samples are uniform over the mesh, and
            `float(...)` or `.value` gives their value.
        """
        return input_among(self.record.inputs, coefficient)

    @single_threaded
    def update(self, values: Any, *, keep: bool = False) -> "Posterior":
        """Condition on new readings of the same sensors, at these hyperparameters. Collective.

        With the same values missing as before, it factorises nothing, and `at_sensors()` and
        `p_value` take milliseconds. The model is as it was when this posterior was made. After
        `infer` it averages over the same hyperparameters and keeps its point of linearisation.

        Args:
            values: Shaped like one reading, or several with a leading axis; a list of them if the
                observations are a list.
            keep: Whether the earlier readings still hold, so that these repeat them. That changes
                the means' noise, so the sensors' matrix or the sparse system is factorised again.

        Returns:
            A new posterior. This one stays as it is.
        """
        conditioning = updated(self.conditioning, values, keep)
        return finished(Posterior(reconditioned(self.outcome, conditioning, keep)))

    @single_threaded
    def at_sensors(self) -> AtSensors:
        """Predict what the sensors read without noise, given all readings. Collective.

        Returns:
            The mean and standard deviation of the response at each sensor. On the sensor route they
            take no solve on the mesh.
        """
        return at_sensors(self.outcome)

    @single_threaded
    def leave_one_out(self) -> LeaveOneOut:
        """Predict each sensor from the others, to find faulty ones and test the bands. Collective.

        Returns:
            The residuals with their standard deviations, and the sensors that the others
            contradict.
        """
        return leave_one_out(self.outcome)

    @single_threaded
    def bias(self) -> estimates.Bias:
        """Estimate the `bias` of each sensor, as its `Observations` declared it. Collective.

        Returns:
            Its mean and standard deviation given all readings, each shaped like one reading.
        """
        return estimates.bias(self.outcome)

    @single_threaded
    def trend(self) -> estimates.TrendCoefficients:
        """Estimate the coefficients β of the trend. Collective.

        Returns:
            Their names, means, standard deviations and covariance given all readings.
        """
        return estimates.trend(self.outcome)

    def __repr__(self) -> str:
        model = self.conditioning.model
        lines = [f"Posterior given {self.observations!r}"]
        lines += [f"  {line}" for line in (*self._summary(), *self.conflict.findings())]
        lines += [f"  {line}" for line in self._weighing.findings()]
        if error := self._covariance_error:
            lines.append(f"  covariances approximated to {error:.1e} of the variance")
        if distance := model.sensors.projection:
            lines.append(f"  sensors projected onto the surface by up to {distance:.3g}")
        for verb, sensors in (("dropped", self.dropped), ("snapped", self.snapped)):
            if len(sensors):
                lines.append(f"  {verb}, being outside the mesh: sensor {listing(sensors)}")
        return "\n".join(lines)


type FieldsOf = Callable[[Any], Sequence[DiscreteField]]


def averaged(outcome: Outcome[Any], fields: FieldsOf) -> Sequence[DiscreteField]:
    """Return the fields that a function makes of a conditioning, averaged over the components."""
    if len(outcome.weights) == 1:
        return fields(outcome.central)
    return mixed(outcome.weights, partial(_component, outcome.components, fields), outcome.shapes)


def _component(components: Sequence[Any], fields: FieldsOf, index: int) -> Sequence[DiscreteField]:
    # The mixture keeps or drops each law with its factors, so the conditioning must not keep it.
    return fields(copy.copy(components[index]))


def fields_of(conditioning: Conditioning) -> list[DiscreteField]:
    """Return the solution, the response, the discrepancy and the inputs, under one law."""
    model, values, law = conditioning.model, conditioning.values, conditioning.law
    solution = model.declared.prior.under(law)
    response = solution.scaled(model.rho(values)).plus(model.discrepancy + model.trend.map)
    discrepancy = Affine(model.space, np.zeros(model.space.layout.owned), model.discrepancy)
    others = (discrepancy, *(x for x in solution.inputs.values() if x))
    return [solution, response, *(DiscreteField(x, law, solution.inputs) for x in others)]


def finished[P: BasePosterior](posterior: P) -> P:
    """Make a posterior ready for the user: free what a search needed, and warn of any conflict."""
    if len(posterior.outcome.weights) == 1:
        posterior.outcome.central.route.tidy()
    if (conflict := getattr(posterior, "conflict", None)) is not None:
        conflict.warn()
    return posterior

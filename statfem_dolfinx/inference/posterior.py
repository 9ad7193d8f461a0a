"""The result of conditioning."""

from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from dolfinx import fem

from statfem_dolfinx.errors import ConflictWarning, InputError, listing, warn
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field, input_among
from statfem_dolfinx.inference.diagnostics.leave_one_out import LeaveOneOut, leave_one_out
from statfem_dolfinx.inference.gaussian.chaos_evidence import Correction, correction
from statfem_dolfinx.inference.gaussian.route import Evidence, Residuals, Route
from statfem_dolfinx.inference.model.discrete import SeenChaos
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.runtime import Last, single_threaded

_CONFLICT = 1e-4
_CHAOS_SAMPLES, _REFINEMENTS, _DOUBTFUL_EVIDENCE = 8192, 4, 0.3


class AtSensors(NamedTuple):
    """What the sensors would read without noise, shaped like one reading; NaN if never read."""

    mean: Any
    std: Any


class Posterior:
    """The model given the readings. It comes from `condition` or `fit`; print it for a summary.

    Attributes:
        solution: u given the readings.
        response: The true response ρu + d + Tβ given the readings, without noise. If the
            discrepancy varies, it is that of a new reading, with a fresh d.
        discrepancy: d given the readings, or a fresh one if it varies.
        hyperparameters: The model's numbers by name, learnt or given.
        method: The route that ran: "sensor" or "sparse".
        converged: Whether `fit` reached a maximum. True if nothing was fitted.
        at_bounds: For each learnt number that sits on a bound, "lower" or "upper".
        p_value: The chance that the model gives readings at least this far from its mean.
        observations: The readings.
        dropped: The indices of sensors outside the mesh that were left out.
        snapped: The indices of sensors outside the mesh that were moved onto it.
    """

    def __init__(
        self,
        route: Route,
        values: Values,
        converged: bool = True,
        at_bounds: dict[str, str] | None = None,
    ):
        self._route, self._model, self._values = route, route.model, values
        model, self._evidence = route.model, route.evidence(values)
        self._law, inputs = self._evidence.law(), model.prior.discrete.inputs
        self.solution = Field(DiscreteField(model.prior.discrete.value, self._law, inputs))
        response = model.scaled_prior(values).plus(model.discrepancy + model.trend)
        self.response = Field(DiscreteField(response, self._law, inputs))
        error = Affine(model.space, np.zeros(model.space.layout.owned), model.discrepancy)
        self.discrepancy = Field(DiscreteField(error, self._law, inputs))
        self._input_fields = {
            key: Field(DiscreteField(x, self._law, inputs)) for key, x in inputs.items() if x
        }
        # It can take a further factorisation. Only one rank alone may put that off: among
        # several, the user may well ask for it on rank 0 and no other.
        self._log_evidence = cache(self._evidence.log)
        if model.comm.size > 1:
            self._log_evidence()
        self._correction = cache(partial(_correction, model.chaos, self._evidence))
        self.hyperparameters = {p.name: float(p.value(values)) for p in model.parameters}
        self.method, self.converged, self.at_bounds = route.name, converged, at_bounds or {}
        misfit, freedom = self._evidence.misfit, self._evidence.freedom
        self.p_value = float(scipy.special.chdtrc(freedom, max(misfit, 0.0))) if freedom else 1.0
        self.observations = model.channels.data
        self.dropped, self.snapped = model.channels.dropped, model.channels.snapped
        self._covariance_error = self._law.error
        self._last_variance = Last[Array]()

    def _finished(self) -> "Posterior":
        """Itself, ready to hand to the user."""
        self._route.tidy()
        if self.p_value < _CONFLICT:
            warn(
                f"The readings conflict with the prior: their χ² is {self._evidence.misfit:.4g} "
                f"for {self._evidence.freedom} degrees of freedom. The error "
                "bars are too narrow. Look at leave_one_out(), check the units and the noise, or "
                "fit a discrepancy.",
                ConflictWarning,
            )
        return self

    @property
    @single_threaded
    def log_evidence(self) -> float:
        """The log density of all readings, with every constant.

        A trend's coefficients have a prior density of one. For a chaos prior it comes from
        importance sampling. Any other prior counts as the Gaussian with its moments.
        """
        return self._log_evidence() + self._correction().log

    @property
    @single_threaded
    def evidence_error(self) -> float:
        """The standard error of `log_evidence`: zero, unless it was sampled."""
        return self._correction().error

    def input(self, coefficient: fem.Function | fem.Constant) -> Field:
        """An uncertain coefficient given the readings.

        For a `Constant`, the mean, std and samples are uniform over the mesh: `float(...)` or
        `.value` gives their value.
        """
        return input_among(self._input_fields, coefficient)

    @single_threaded
    def update(self, values: Any, *, keep: bool = False) -> "Posterior":
        """The posterior for new readings of the same sensors, at these hyperparameters. Collective.

        With the same values missing as before, it factorises nothing, and `at_sensors()` and
        `p_value` take milliseconds.

        Args:
            values: Shaped like one reading, or several with a leading axis; a list of them if the
                observations are a list.
            keep: Whether the earlier readings still hold, so that these repeat them. That changes
                the means' noise, so the sensors' matrix or the sparse system is factorised again.
        """
        old = self.observations
        if isinstance(old, Observations):
            data: Any = old._with_values(values, keep)
        elif isinstance(values, list | tuple) and len(values) == len(old):
            data = [x._with_values(new, keep) for x, new in zip(old, values, strict=True)]
        else:
            raise InputError(f"Give a list of {len(old)} arrays, one for each set of observations.")
        route = self._route.with_model(self._model.with_data(data))
        updated = Posterior(route, self._values, self.converged, self.at_bounds)
        updated._last_variance = self._last_variance
        return updated._finished()

    @cached_property
    def _residuals(self) -> Residuals | None:
        return self._evidence.residuals()

    def _variance_at_sensors(self) -> Array:
        channels, residuals = self._model.channels, self._residuals
        if residuals and residuals.noise is not None and residuals.precision_diagonal is not None:
            return residuals.noise * (1 - residuals.noise * residuals.precision_diagonal)
        return self._last_variance.get(
            (channels.matrix, channels.noise(self._values).tobytes()),
            lambda: channels.layout.gather(
                self._law.variance(self._model.response_observed(self._values))
            ),
        )

    @single_threaded
    def at_sensors(self) -> AtSensors:
        """The response as the sensors see it, without a solve on the mesh. Collective."""
        model, residuals = self._model, self._residuals
        if residuals and residuals.noise is not None:
            mean = residuals.readings - residuals.noise * residuals.weights
        else:
            change = model.response_observed(self._values).forward(self._law.mean, 1)
            mean = model.rho_at_sensors(self._values) * model.prior_at_sensors
            mean += model.channels.layout.gather(change)[:, 0]
        std = np.sqrt(np.maximum(self._variance_at_sensors(), 0.0))
        return AtSensors(model.channels.shaped(mean), model.channels.shaped(std))

    @single_threaded
    def leave_one_out(self) -> LeaveOneOut:
        """Each sensor against the others, to find faulty ones and test the bands. Collective."""
        residuals = self._residuals
        if residuals is not None and residuals.precision_diagonal is not None:
            return leave_one_out(self._model.channels, residuals, residuals.precision_diagonal)
        if residuals is not None and residuals.noise is not None and residuals.noise.all():
            share = 1 - self._variance_at_sensors() / residuals.noise
            if share.min() > 1e-6:
                return leave_one_out(self._model.channels, residuals, share / residuals.noise)
        raise InputError(
            "With a varying discrepancy or negligible noise, leave_one_out needs method='sensor'."
        )

    def __repr__(self) -> str:
        learnt = [p.name for p in self._model.parameters if isinstance(p.number, Free)]
        lines = [
            f"Posterior given {self.observations!r}",
            f"  {self.method} route, log evidence {self.log_evidence:.3f}",
        ]
        if self.evidence_error:
            lines[-1] += f" ± {self.evidence_error:.3f}"
        if learnt:
            lines[-1] += ", fit converged" if self.converged else ", fit NOT converged"
        width = max(map(len, self.hyperparameters))
        for name, value in self.hyperparameters.items():
            note = "learnt" if name in learnt else "given"
            note += f", on its {self.at_bounds[name]} bound" if name in self.at_bounds else ""
            lines.append(f"  {name:<{width}}  {value:<11.5g} {note}")
        if self.p_value < _CONFLICT:
            lines.append(f"  the readings CONFLICT with the prior (p = {self.p_value:.1g})")
        if error := self._covariance_error:
            lines.append(f"  covariances approximated to {error:.1e} of the variance")
        if distance := self._model.channels.projection:
            lines.append(f"  sensors projected onto the surface by up to {distance:.3g}")
        for verb, sensors in (("dropped", self.dropped), ("snapped", self.snapped)):
            if len(sensors):
                lines.append(f"  {verb}, being outside the mesh: sensor {listing(sensors)}")
        return "\n".join(lines)


def _correction(chaos: SeenChaos | None, evidence: Evidence) -> Correction:
    if chaos is None:
        return Correction()
    result = correction(chaos.source.basis, evidence.shrinkage(), _CHAOS_SAMPLES, _REFINEMENTS)
    if not result.error < _DOUBTFUL_EVIDENCE:
        warn(
            "A few samples carry the log evidence, which may be far off: the readings are far from "
            "all that the expansion can give. Add a discrepancy, or widen the prior."
        )
    return Correction(result.log, result.error)

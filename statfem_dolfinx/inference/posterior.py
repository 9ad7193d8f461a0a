"""The result of conditioning."""

from functools import cache

from dolfinx import fem

from statfem_dolfinx.errors import InputError, listing
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.route import Route
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.runtime import single_threaded


class Posterior:
    """The model given the readings. It comes from `condition` or `fit`; print it for a summary.

    Attributes:
        solution: u given the readings.
        response: The true response ρu + d + Tβ given the readings, without noise. If the
            discrepancy varies, it is that of a new reading, with a fresh d.
        hyperparameters: The model's numbers by name, learnt or given.
        method: The route that ran: "sensor" or "sparse".
        converged: Whether `fit` reached a maximum. True if nothing was fitted.
        at_bounds: For each learnt number that sits on a bound, "lower" or "upper".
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
        model, evidence = route.model, route.evidence(values)
        law, inputs = evidence.law(), model.prior._inputs
        self.solution = Field(model.prior._value, law, inputs)
        response = model.scaled_prior(values).plus(model.discrepancy + model.trend)
        self.response = Field(response, law, inputs)
        # It can take a further factorisation. Only one rank alone may put that off: among
        # several, the user may well ask for it on rank 0 and no other.
        self._log_evidence = cache(evidence.log)
        if model.comm.size > 1:
            self._log_evidence()
        self.hyperparameters = {p.name: float(p.value(values)) for p in model.parameters}
        self.method = route.name
        self.converged, self.at_bounds = converged, at_bounds or {}
        self.observations = model.observations
        self.dropped, self.snapped = model.channels.dropped, model.channels.snapped
        self._learnt = [p.name for p in model.parameters if isinstance(p.number, Free)]
        self._covariance_error = law.error
        self._input_fields = {key: Field(value, law, inputs) for key, value in inputs.items()}

    @property
    @single_threaded
    def log_evidence(self) -> float:
        """The log density of all readings, with every constant.

        A trend's coefficients have a prior density of one.
        """
        return self._log_evidence()

    def input(self, coefficient: fem.Function | fem.Constant) -> Field:
        """An uncertain coefficient given the readings.

        For a `Constant`, the mean, std and samples are uniform over the mesh: `float(...)` or
        `.value` gives their value.
        """
        for known, field in self._input_fields.items():
            if known is coefficient:
                return field
        raise InputError(
            "This coefficient was not declared uncertain. Pass one of the keys of the "
            "uncertain={...} that the prior was made with."
        )

    def __repr__(self) -> str:
        lines = [
            f"Posterior given {self.observations!r}",
            f"  {self.method} route, log evidence {self.log_evidence:.3f}",
        ]
        if self._learnt:
            lines[-1] += ", fit converged" if self.converged else ", fit NOT converged"
        width = max(map(len, self.hyperparameters))
        for name, value in self.hyperparameters.items():
            note = "learnt" if name in self._learnt else "given"
            note += f", on its {self.at_bounds[name]} bound" if name in self.at_bounds else ""
            lines.append(f"  {name:<{width}}  {value:<11.5g} {note}")
        if self._covariance_error:
            lines.append(
                f"  covariances approximated to {self._covariance_error:.1e} of the variance"
            )
        for verb, sensors in (("dropped", self.dropped), ("snapped", self.snapped)):
            if len(sensors):
                lines.append(f"  {verb}, being outside the mesh: sensor {listing(sensors)}")
        return "\n".join(lines)

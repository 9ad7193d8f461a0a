"""The result of conditioning on several experiments, as the user sees it."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, NoReturn

from dolfinx import fem

from statfem_dolfinx.errors import InputError, listing
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field, input_among
from statfem_dolfinx.inference.diagnostics.at_sensors import AtSensors
from statfem_dolfinx.inference.diagnostics.conflict import Conflict
from statfem_dolfinx.inference.diagnostics.leave_one_out import LeaveOneOut
from statfem_dolfinx.inference.experiments.arguments import in_experiment
from statfem_dolfinx.inference.experiments.by_name import ByExperiment
from statfem_dolfinx.inference.experiments.joint import JointModel
from statfem_dolfinx.inference.experiments.view import outcome_of, view_of
from statfem_dolfinx.inference.gaussian.route import Conditioning
from statfem_dolfinx.inference.gaussian.update import read_anew
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.inference.posterior import Posterior, averaged, fields_of, finished
from statfem_dolfinx.inference.result import BasePosterior, Record, reconditioned
from statfem_dolfinx.random.sharing import are_equal
from statfem_dolfinx.runtime import single_threaded

_OF_ONE_EXPERIMENT = ("solution", "response", "discrepancy", "weights", "outliers", "bias", "trend")


class _NotJoint(InputError, AttributeError):
    """An attribute that only a single experiment has. `hasattr` takes it for a missing one."""


class JointPosterior(BasePosterior, ByExperiment[Posterior]):
    """Several experiments, given the readings of all. Print it for a summary.

    It comes from `condition`, `fit` or `infer` with dicts of priors and readings.
    `posterior["bend"]` is the `Posterior` of one experiment, given the readings of all, and
    iterating gives the names. With one seed, all their fields give joint samples.

    Attributes:
        experiments: The `Posterior` of each experiment by name.
        hyperparameters: The numbers of the inputs, and those of each experiment after its name, as
            in "bend.noise". `intervals` and `at_bounds` have the same keys.
        p_value: The chance that the model gives mean readings at least this far from its own mean,
            in all experiments together. Each experiment's own tests its readings alone. If only
            the joint one is small, the experiments contradict each other.
        scatter_p_value: As for `Posterior`, over all experiments.
        observations: The readings by name.

    Example:
        A spring of unknown compliance is pulled with the forces 1 and 2.

        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import default_scalar_type as scalar, fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
        >>> u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, scalar(0))
        >>> a, L, shared = ufl.inner(u, v) * ufl.dx, ufl.inner(c, v) * ufl.dx, {c: sf.Normal(1.0)}
        >>> priors = {"light": sf.pde_prior(a, L, uncertain=shared)}
        >>> priors["heavy"] = sf.pde_prior(a, 2 * L, uncertain=shared)
        >>> light, heavy = sf.Observations([0.5], [1.0], 1.0), sf.Observations([0.5], [2.5], 1.0)
        >>> posterior = sf.condition(priors, {"light": light, "heavy": heavy})
        >>> print(f"{float(posterior.input(c).mean):.3f}")
        1.000
        >>> posterior["heavy"].response.at([0.5]).mean.round(3)
        array([2.])
    """

    def __init__(self, outcome: Outcome[Conditioning]):
        self.conditioning, model = outcome.central, outcome.central.model
        assert isinstance(model, JointModel)
        self._model = model
        self.experiments = _posteriors(outcome, model)
        inputs, self._apart = {}, {}
        for key in dict.fromkeys(key for x in self.experiments.values() for key in x.record.inputs):
            names = [name for name, x in self.experiments.items() if key in x.record.inputs]
            first, *others = (model.experiments[x].declared.prior.inputs[key] for x in names)
            if all(first and x and are_equal(first, x) for x in others):
                inputs[key] = self.experiments[names[0]].record.inputs[key]
            else:
                self._apart[key] = names
        sensors, sets = model.sensors, model.declared.sets
        record = Record(
            model.comm, sets, inputs, sensors.dropped, sensors.snapped, model.trend_at_sensors
        )
        observations = {name: x.observations for name, x in self.experiments.items()}
        super().__init__(record, observations, model.parameters, outcome)
        self.conflict = Conflict.of(outcome)
        self.p_value, self.scatter_p_value = (test.p_value for test in self.conflict)

    def __getattr__(self, name: str) -> NoReturn:
        if name in _OF_ONE_EXPERIMENT:
            raise _NotJoint(
                f"Each experiment has its own {name}. Name one, as in "
                f"posterior[{next(iter(self))!r}].{name}."
            )
        raise AttributeError(f"A JointPosterior has no {name!r}.")

    @property
    def solution(self) -> NoReturn:
        """Each experiment has its own: see `posterior[name].solution`."""
        self.__getattr__("solution")

    def input(self, coefficient: fem.Function | fem.Constant) -> Field:
        """Look up an uncertain coefficient, given the readings of all experiments.

        Args:
            coefficient: One that a single prior declares, or that all that declare it share.

        Returns:
            Its field, as from `Posterior.input`.
        """
        for key, names in self._apart.items():
            if key is coefficient:
                raise InputError(
                    f"{' and '.join(names)} each have their own value of this coefficient, so ask "
                    f"one: posterior[{names[0]!r}].input(...). To share it, declare it with one "
                    "distribution object in all their priors."
                )
        return input_among(self.record.inputs, coefficient)

    @single_threaded
    def update(self, values: Mapping[str, Any], *, keep: bool = False) -> "JointPosterior":
        """Condition on new readings of the same sensors, at these hyperparameters. Collective.

        Args:
            values: By name, what `Posterior.update` takes. Experiments that are left out keep
                their readings.
            keep: As for `Posterior.update`.

        Returns:
            A new posterior. This one stays as it is.
        """
        if not isinstance(values, Mapping) or not values.keys() <= self.experiments.keys():
            raise InputError(f"Give the new values as a dict, with names among {list(self)}.")
        changed, earlier = {}, self.conditioning
        for name, own in values.items():
            with in_experiment(name):
                changed[name] = read_anew(self._model.experiments[name], own, keep)
        route = earlier.route.with_model(self._model.with_readings(changed))
        outcome = reconditioned(self.outcome, route.condition(earlier.values), keep)
        return finished(JointPosterior(outcome))

    def at_sensors(self) -> dict[str, AtSensors]:
        """Predict what the sensors read without noise, given all readings. Collective.

        Returns:
            What `Posterior.at_sensors` does, by name.
        """
        return {name: x.at_sensors() for name, x in self.experiments.items()}

    def leave_one_out(self) -> dict[str, LeaveOneOut]:
        """Predict each sensor from all others, those of other experiments too. Collective.

        Returns:
            What `Posterior.leave_one_out` does, by name.
        """
        return {name: x.leave_one_out() for name, x in self.experiments.items()}

    def __repr__(self) -> str:
        lines = []
        for name, own in self.experiments.items():
            lines.append(f"{name}: {own.observations!r}")
            lines += [f"  alone, {finding}" for finding in own.conflict.findings()]
            if len(own.outliers):
                lines.append(f"  OUTLIERS, given little weight: sensor {listing(own.outliers)}")
            for verb, sensors in (("dropped", own.dropped), ("snapped", own.snapped)):
                if len(sensors):
                    lines.append(f"  {verb}, being outside the mesh: sensor {listing(sensors)}")
        lines += [*self._summary(), *self.conflict.findings()]
        return "\n  ".join([f"Posterior given {len(self)} experiment(s)", *lines])


def _posteriors(outcome: Outcome[Conditioning], model: JointModel) -> dict[str, Posterior]:
    """Return each experiment's posterior. They are averaged at once, so they stay correlated."""
    names, counts = list(model.experiments), dict[str, int]()

    def all_fields(joint: Conditioning) -> list[DiscreteField]:
        each = {name: fields_of(view_of(joint, name)) for name in names}
        counts.update({name: len(own) for name, own in each.items()})
        return [field for own in each.values() for field in own]

    fields, posteriors = iter(averaged(outcome, all_fields)), {}
    for name in names:
        own = Posterior(outcome_of(outcome, name), list(islice(fields, counts[name])))
        own.record, posteriors[name] = replace(own.record, experiment=name), own
    return posteriors

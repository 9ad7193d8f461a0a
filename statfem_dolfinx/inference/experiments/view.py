"""One experiment of a joint model, in the shape of a model that was conditioned alone.

Its law is the joint one, and its arrays by channel are slices of the joint ones. So its fields and
diagnostics are those given the readings of all experiments, and `Posterior` needs no special case.
"""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from statfem_dolfinx.inference.experiments.joint import JointModel
from statfem_dolfinx.inference.gaussian.choice import choose_route
from statfem_dolfinx.inference.gaussian.route import Conditioning, ReadingPrecision, Route
from statfem_dolfinx.inference.gaussian.sensor.blocks import ModelBlocks
from statfem_dolfinx.inference.gaussian.sensor.route import SensorRoute
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.inference.steady import SteadyModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.correction import Correction, Shrinkage
from statfem_dolfinx.random.laws import Law, Product, Single


class ExperimentRoute(Route):
    """The route of a joint model, as one of its experiments sees it.

    Attributes:
        joint: That route.
        rows: The experiment's channels among all.
    """

    def __init__(self, joint: Route, experiment: str):
        assert isinstance(joint.model, JointModel)
        self.name, self.scales_are_cheap = joint.name, joint.scales_are_cheap
        super().__init__(joint.model.experiments[experiment])
        self.joint, self._joint_model, self._experiment = joint, joint.model, experiment
        self.rows = joint.model.rows[experiment]

    def condition(self, values: Values) -> "ExperimentConditioning":
        return ExperimentConditioning(self, self.joint.condition(values))

    def variances(self, part: Single, values: Values) -> Array:
        return self.joint.variances(part, values)[self.rows]

    def with_model(self, model: DiscreteModel) -> "ExperimentRoute":
        joint = self._joint_model.with_readings({self._experiment: model})
        return ExperimentRoute(self.joint.with_model(joint), self._experiment)

    def alone(self, values: Values) -> Conditioning:
        """Condition on this experiment's readings only, by the route that suits it."""
        if not isinstance(self.joint, SensorRoute):
            return SteadyModel(self.model).conditioned("auto", values)
        route = SensorRoute(self.model)
        route.blocks = _OwnBlocks(self.joint.blocks, self.rows)
        return route.condition(values)

    def tidy(self) -> None:
        self.joint.tidy()


class _OwnBlocks(ModelBlocks):
    """An experiment's covariances at its sensors, cut from the joint ones to save their solves."""

    def __init__(self, joint: ModelBlocks, rows: slice):
        self._joint, self._rows = joint, rows

    def shared(self, values: Values) -> Array:
        return self._joint.shared(values)[self._rows, self._rows]

    def varying(self, values: Values) -> Array:
        return self._joint.varying(values)[self._rows, self._rows]

    def correlated_bias(self, values: Values) -> Array | float:
        bias = self._joint.correlated_bias(values)
        return bias if isinstance(bias, float) else bias[self._rows, self._rows]


class ExperimentConditioning(Conditioning):
    """One experiment given the readings of all.

    Args:
        route: The experiment's route.
        joint: All the experiments, given their readings.
        central: In a mixture, the component whose misfits stand for this one's.
    """

    route: ExperimentRoute

    def __init__(
        self, route: ExperimentRoute, joint: Conditioning, central: Conditioning | None = None
    ):
        super().__init__(route, joint.values)
        self.joint, self._rows, self._central = joint, route.rows, central

    def __copy__(self) -> "ExperimentConditioning":
        # A mixture asks a copy for its law, so that the original does not keep it.
        return ExperimentConditioning(self.route, copy.copy(self.joint), self._central)

    @property
    def log_evidence(self) -> float:
        return self.joint.log_evidence

    def correction(self, *, rough: bool) -> Correction:
        return self.joint.correction(rough=rough)

    def shrinkage(self) -> Shrinkage:
        return self.joint.shrinkage()

    @cached_property
    def law(self) -> Product:
        return self.joint.law

    def _shared_law(self) -> Law:
        raise NotImplementedError("The joint law is complete already.")

    def misfits(self) -> tuple[float, float]:
        """Return the misfits of this experiment alone.

        If these are all small and the joint one is large, the experiments contradict each other.
        """
        return self._misfits if self._central is None else self._central.misfits()

    @cached_property
    def _misfits(self) -> tuple[float, float]:
        return self.route.alone(self.values).misfits()

    def at_sensors(self) -> tuple[Array, Array]:
        mean, variance = self.joint.at_sensors()
        return mean[self._rows], variance[self._rows]

    def weights(self) -> Array:
        return self.joint.weights()[: len(self.model.channels.values), self._rows]

    def bias(self) -> tuple[Array, Array]:
        mean, variance = self.joint.bias()
        return mean[self._rows], variance[self._rows]

    def precision(self) -> ReadingPrecision:
        """Return this experiment's block of P, so that the others help to predict its sensors."""
        joint, rows, first = self.joint.precision(), self._rows, np.zeros(1, dtype=int)
        if joint is None or joint.entries(first, first) is None:
            route = choose_route(self.joint.model, "sensor", self.values)
            joint = route.condition(self.values).precision()
        assert joint is not None

        def times(columns: Array) -> Array:
            padded = np.zeros((len(joint.weights), columns.shape[1]))
            padded[rows] = columns
            return joint.times(padded)[rows]

        return ReadingPrecision(
            joint.weights[rows], lambda i, j: joint.entries(i + rows.start, j + rows.start), times
        )


def view_of(joint: Conditioning, experiment: str) -> ExperimentConditioning:
    """Return one experiment of a joint model that has been conditioned."""
    return ExperimentConditioning(ExperimentRoute(joint.route, experiment), joint)


def outcome_of(joint: Outcome[Conditioning], experiment: str) -> Outcome[Conditioning]:
    """Return an outcome as one experiment sees it."""
    central = view_of(joint.central, experiment)
    own = joint.mapped(lambda x: ExperimentConditioning(central.route, x, central))
    names = {x.name for x in central.model.parameters}
    ends = {key.removeprefix(f"{experiment}."): end for key, end in joint.at_bounds.items()}
    return replace(own, at_bounds={x: ends[x] for x in ends if x in names})

"""`StudentT` noise on either route, by conditioning on Gaussian readings again and again.

`observations.robust` explains the method. A search climbs the bound on the evidence, whose gradient
is that of the Gaussian evidence at fixed weights, because the weights maximise it. The posterior
and the evidence that the user gets are those of the matched readings.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from statfem_dolfinx.errors import Degenerate, warn
from statfem_dolfinx.inference.gaussian.route import Conditioning, ReadingPrecision, Route
from statfem_dolfinx.inference.gaussian.sensor.route import SensorRoute
from statfem_dolfinx.inference.gaussian.sparse.local import LocalEvidence
from statfem_dolfinx.inference.gaussian.sparse.route import SparseConditioning
from statfem_dolfinx.inference.interfaces import EvidenceError
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.robust import (
    Matched,
    Residuals,
    Weighting,
    dense_weighting,
    matched,
    reweighted,
)
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.correction import Correction, Shrinkage
from statfem_dolfinx.random.laws import Law, Product, Single

# So few readings are weighed afresh each time. For more, a search goes on from the last weights.
_FEW_READINGS = 200


class RobustRoute(Route):
    """A Gaussian route, for a model in which some readings have `StudentT` noise.

    Args:
        model: The model.
        gaussian: The route that does the algebra.
    """

    def __init__(self, model: DiscreteModel, gaussian: Route):
        self.name, self.scales_are_cheap = gaussian.name, gaussian.scales_are_cheap
        super().__init__(model)
        self._gaussian = gaussian
        readings = np.isfinite(model.channels.values).sum()
        self._is_small = isinstance(gaussian, SensorRoute) and readings <= _FEW_READINGS
        self._start: Array | None = None

    def condition(self, values: Values) -> "RobustConditioning":
        likelihood = self.model.likelihood
        heavy, (scale, dof) = likelihood.is_heavy, likelihood.heavy_noise(values)
        last: list[Conditioning] = []

        def solve(weights: Array) -> Residuals:
            last.clear()  # free its factors before the next are made
            last.append(conditioning := self.with_noise(values, weights))
            pulls, precisions = (table[heavy] for table in conditioning.by_reading())
            log = conditioning.log_evidence
            return self.comm.bcast(Residuals.of(log, scale**2 / weights, pulls, precisions))

        start = self._quick_weights(values) if self._is_small else self._start
        weighting = reweighted(solve, scale, dof, start)
        if not self._is_small:
            self._start = weighting.weights
        return RobustConditioning(self, last[0], weighting)

    def _quick_weights(self, values: Values) -> Array | None:
        """Find the weights by plain dense algebra, for the route's own careful algebra to check."""
        model, route = self.model, self._gaussian
        assert isinstance(route, SensorRoute)
        reading, channel = at = np.isfinite(model.channels.values).nonzero()
        shared, varying = (x[np.ix_(channel, channel)] for x in route.covariances(values))
        try:
            weights = dense_weighting(
                (model.channels.values - model.expected(values))[at],
                shared + (reading[:, None] == reading) * varying,
                model.likelihood.std(values)[at],
                model.likelihood.dof[channel],
                model.trend_at_sensors[channel],
            ).weights
        except Degenerate:
            weights = None
        return self.comm.bcast(weights)

    def with_noise(
        self, values: Values, weights: Array, shift: Array | None = None
    ) -> Conditioning:
        """Condition as if each heavy-tailed reading were Gaussian, with the noise σ/√weight."""
        model = self.model.with_likelihood(self.model.likelihood.weighted(weights, shift))
        self._gaussian = self._gaussian.with_model(model)
        return self._gaussian.condition(values)

    def with_model(self, model: DiscreteModel) -> "RobustRoute":
        return RobustRoute(model, self._gaussian.with_model(model))

    def variances(self, part: Single, values: Values) -> Array:
        return self._gaussian.variances(part, values)

    @property
    def is_approximate(self) -> bool:
        return self._gaussian.is_approximate

    def approximation_error(self, values: Values) -> EvidenceError:
        if self.is_approximate:
            self.condition(values)  # which leaves the Gaussian route with the right weights
        return self._gaussian.approximation_error(values)

    def refine(self, values: Values) -> None:
        self._gaussian.refine(values)

    def make_exact(self) -> None:
        self._gaussian.make_exact()
        self._start = None  # so that the posterior does not depend on the search's path

    def tidy(self) -> None:
        self._gaussian.tidy()


class RobustConditioning(Conditioning):
    """The model at one set of hyperparameters, with the weights that its readings have there.

    Its `log_evidence` is the lower bound, and `correction(rough=False)` adds the rest.

    Args:
        route: The route that made it.
        weighted: The Gaussian conditioning at those weights.
        weighting: The weights.
    """

    route: RobustRoute

    def __init__(self, route: RobustRoute, weighted: Conditioning, weighting: Weighting):
        super().__init__(route, weighted.values)
        self._weighted, self._weighting = weighted, weighting

    @property
    def log_evidence(self) -> float:
        return self._weighting.log_bound

    def gradient(self, correction: Correction) -> dict[Free, float]:
        return self._weighted.gradient(correction)

    @property
    def local(self) -> LocalEvidence:
        """On the sparse route, the bound at other hyperparameters and these weights."""
        assert isinstance(self._weighted, SparseConditioning)
        return self._weighted.local

    def correction(self, *, rough: bool) -> Correction:
        correction = self._weighted.correction(rough=rough)
        if rough:
            return correction
        return replace(
            correction, log=correction.log + self._readings.log_evidence - self.log_evidence
        )

    def shrinkage(self) -> Shrinkage:
        return self._weighted.shrinkage()

    def misfits(self) -> tuple[float, float]:
        # Each weighted square has the mean that a Gaussian one has, and is at most ν + 1.
        return self._weighted.misfits()

    def precision(self) -> ReadingPrecision | None:
        return self._weighted.precision()

    def weights(self) -> Array:
        weights = super().weights()
        weights[self.model.likelihood.is_heavy] = self._weighting.weights
        return weights

    @cached_property
    def _readings(self) -> Matched:
        return matched(self._weighting, *self.model.likelihood.heavy_noise(self.values))

    @cached_property
    def _matched(self) -> Conditioning:
        if not self._weighting.converged:
            warn(
                "The weights of the StudentT noise have not converged, as it is unclear which "
                "readings are outliers. Look at the posterior's weights, or give a larger dof."
            )
        shift, std, _ = self.model.comm.bcast(self._readings)
        scale, _ = self.model.likelihood.heavy_noise(self.values)
        return self.route.with_noise(self.values, (scale / std) ** 2, shift)

    @cached_property
    def law(self) -> Product:
        return self._matched.law

    def _shared_law(self) -> Law:
        return self.law.parts[0]

    def at_sensors(self) -> tuple[Array, Array]:
        return self._matched.at_sensors()

    def bias(self) -> tuple[Array, Array]:
        return self._matched.bias()

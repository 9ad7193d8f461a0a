"""The likelihood of a model's few variables, through full solves.

The variables are x = T(z) ξ, where z sets any random σ and length, and z and ξ are standard normal.
This is the non-centred form of the hierarchical fields in Latz, Eisenberger and Ullmann, Fast
sampling of parameterised Gaussian random fields. Further entries of z set the free numbers of the
readings' errors.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.model.declaration import Arguments, declare
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.inference.sampling.exact_readings import ExactReadings
from statfem_dolfinx.inference.sampling.misfits import GaussianMisfits, Misfits, Tangent
from statfem_dolfinx.inference.sampling.reading_errors import ReadingErrors
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.messages import allgather, bcast
from statfem_dolfinx.random.germ import Germ
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.sources import Blocks

# In prior standard deviations. It is wide, so that round-off hardly shows in the chains.
_DIFFERENCE = 1e-2


class InverseProblem:
    """A prior with its readings. Methods are collective unless they say otherwise.

    Attributes:
        names: The names of the random hyperparameters, one for each entry of z.
        size: The number of entries in x.
        errors: The readings' errors, or `None` if there are no readings.
        channels: The number of channels that were read.
        failures: How many solves have failed.
    """

    def __init__(self, arguments: Arguments):
        prior = arguments.prior
        if not isinstance(prior, Field) or (forward := prior.discrete.forward_model) is None:
            raise InputError("invert needs a prior straight from pde_prior or random_field.")
        if not all(isinstance(part, Single) for part in Product([prior.discrete.law]).parts):
            raise InputError(
                "invert cannot take a posterior or a mixture as an input. Use infer, or declare "
                "the coefficient with a distribution."
            )
        self.comm, self._parts = prior.discrete.space.comm, Germ(prior.discrete.law, "invert").parts
        self.names = [name for _, x in self._parts for name in x.hyperparameters]
        self._hyper_ends = np.cumsum([len(x.hyperparameters) for _, x in self._parts])
        self._ends = np.cumsum([x.layout.size for _, x in self._parts])
        self.size, self.channels, self.failures = int(self._ends[-1]), 0, 0
        self.errors: ReadingErrors | None = None
        if arguments.observations is None:
            if arguments.discrepancy is not None or arguments.trend is not None:
                raise InputError("A discrepancy or a trend needs readings. Leave it out.")
            return

        # A discrepancy or a trend can be integrated out only if the sensors are linear in it.
        is_plain = arguments.discrepancy is None and arguments.trend is None
        model = DiscreteModel(declare(*arguments._replace(relinearises=is_plain)))
        self._read = forward.readings(model.sensors.matrix)
        if model.sensors.input_matrices or not model.sensors.is_linear:
            self._read = ExactReadings(model.declared.prior, model.declared.sets, model.sensors)
        self.errors, self.channels = ReadingErrors(model), len(model.channels)
        self.names += self.errors.names

    def sources(self, points: Array) -> Blocks:
        """Return columns of x as a block for each source."""
        rows = zip(self._parts, np.split(points, self._ends[:-1]), strict=True)
        return {part.source: own[part.source.layout.mine] for (part, _), own in rows}

    def of_errors(self, z: Array) -> Array:
        """Return the rows of z that belong to the errors, without communicating."""
        return z[self._hyper_ends[-1] :]

    def hyperparameters(self, z: Array) -> Array:
        """Return the hyperparameters for columns of z, without communicating."""
        of_errors = [] if self.errors is None else [self.errors.numbers(self.of_errors(z))]
        return np.concatenate([*self._of_prior(z), *of_errors])

    def _of_prior(self, z: Array) -> list[Array]:
        rows = zip(self._parts, np.split(z, self._hyper_ends)[:-1], strict=True)
        return [x.hyperparameter_values(own) for (_, x), own in rows]

    def root(self, z: Array) -> Array:
        """Return T(z), without communicating."""
        parts = zip(self._parts, self._of_prior(z[:, None]), strict=True)
        return scipy.linalg.block_diag(*(p.scale * x.root_given(v[:, 0]) for (p, x), v in parts))

    def shared_out[T](self, task: Callable[[int], T], count: int) -> list[T]:
        """Run a task that does not communicate for each index. An index always goes to one rank."""
        with failing_together(self.comm):
            own = [task(index) for index in range(self.comm.rank, count, self.comm.size)]
        results: Sequence[list[T]] = allgather(self.comm, own)
        return [results[i % len(results)][i // len(results)] for i in range(count)]

    def predicted(self, points: Array) -> Array:
        """Return what the channels read of the model for columns of x, with NaN if it fails."""
        if self.errors is None:
            return points[:0]
        channels = self.errors.model.channels
        rows = self._read(self.sources(points), points.shape[1])
        return channels.sensors.layout.gather(rows)[channels.rows]

    def misfits(self, z: Array) -> Misfits:
        """Return the likelihood of any predictions, for one z."""
        if self.errors is None:
            return GaussianMisfits(np.empty(0), np.asarray, 0.0)
        return self.errors.misfits(self.of_errors(z))

    def log_likelihood(self, points: Array, misfits: Sequence[Misfits]) -> Array:
        """Return the log likelihood of each column of x, which is −∞ where the solve fails."""
        pairs = zip(misfits, self.predicted(points).T, strict=True)
        logs = np.array([own.constant - 0.5 * (own.of(x[:, None]) ** 2).sum() for own, x in pairs])
        self.failures += int(np.isnan(logs).sum())
        return np.where(np.isnan(logs), -math.inf, logs)

    def tangent(self, point: Array, spread: Array) -> Tangent | None:
        """Return the predictions to first order about a point, or `None` if a solve fails.

        Args:
            point: A value of x.
            spread: The prior standard deviation of each entry, which sets its finite difference.
        """
        steps = _DIFFERENCE * spread
        predicted = self.predicted(point[:, None] + np.pad(np.diag(steps), ((0, 0), (1, 0))))
        if not np.isfinite(predicted).all():
            return None
        jacobian = (predicted[:, 1:] - predicted[:, :1]) / np.where(steps > 0, steps, 1.0)
        return bcast(self.comm, Tangent(point, predicted[:, 0], jacobian))

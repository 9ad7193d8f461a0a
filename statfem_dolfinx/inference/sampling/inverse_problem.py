"""The likelihood of a model's few variables, through full solves.

The variables are x = T(z) ξ, where z sets any random σ and length, and z and ξ are standard normal.
This is the non-centred form of the hierarchical fields in Latz, Eisenberger and Ullmann, Fast
sampling of parameterised Gaussian random fields.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.messages import allgather, bcast
from statfem_dolfinx.observations.channels import Channels
from statfem_dolfinx.observations.likelihood import Likelihood
from statfem_dolfinx.observations.readings import Data, copied_sets, require_static
from statfem_dolfinx.observations.repeats import LOG_2PI
from statfem_dolfinx.parameters import Free
from statfem_dolfinx.random.germ import Germ
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.spaces.placement import Outside

# In prior standard deviations. It is wide, so that round-off hardly shows in the chains.
_DIFFERENCE = 1e-2


class InverseProblem:
    """A prior with its readings. Methods are collective unless they say otherwise.

    Attributes:
        names: The names of the random hyperparameters, one for each entry of z.
        size: The number of entries in x.
        channels: The readings, or `None` if there are none.
        failures: How many solves have failed.
    """

    def __init__(self, prior: Field, observations: Data | None, outside: Outside):
        if not isinstance(prior, Field) or (model := prior.discrete.forward_model) is None:
            raise InputError("invert needs a prior straight from pde_prior or random_field.")
        self.comm, self._parts = prior.discrete.space.comm, Germ(prior.discrete.law, "invert").parts
        self.names = [name for _, x in self._parts for name in x.hyperparameters]
        self._hyper_ends = np.cumsum([len(x.hyperparameters) for _, x in self._parts])[:-1]
        self._ends = np.cumsum([x.layout.size for _, x in self._parts])
        self.size, self.failures = int(self._ends[-1]), 0
        self.channels, self._constant = None, 0.0
        if observations is None:
            return

        sets = copied_sets(observations)
        require_static(sets)
        if any(data.bias is not None or math.isfinite(data.noise_model.dof) for data in sets):
            raise InputError("invert takes neither a bias nor StudentT noise.")
        sensors = prior.discrete.sensors_for(sets, outside)
        if sensors.input_matrices:
            raise InputError(
                "invert cannot take a sensor whose quantity holds an uncertain coefficient. Read "
                "a strain in place of a stress."
            )
        self.channels = channels = Channels(sensors, sets)
        likelihood = Likelihood(channels)
        is_free = any(isinstance(x.number, Free) for x in likelihood.parameters)
        if is_free or not likelihood.std({}).all():
            raise InputError("invert needs the noise as positive numbers. fit can estimate it.")
        pooled = likelihood.pooled({})
        self._mean, self._noise = pooled.mean[:, None], np.sqrt(pooled.variance)[:, None]
        self._read = model.readings(sensors.matrix)
        logdet = np.log(pooled.variance).sum()
        self._constant = pooled.log_scatter - 0.5 * (logdet + len(channels) * LOG_2PI)

    def sources(self, points: Array) -> Blocks:
        """Return columns of x as a block for each source."""
        rows = zip(self._parts, np.split(points, self._ends[:-1]), strict=True)
        return {part.source: own[part.source.layout.mine] for (part, _), own in rows}

    def hyperparameters(self, z: Array) -> Array:
        """Return the hyperparameters for columns of z, without communicating."""
        rows = zip(self._parts, np.split(z, self._hyper_ends), strict=True)
        return np.concatenate([x.hyperparameter_values(own) for (_, x), own in rows])

    def root(self, z: Array) -> Array:
        """Return T(z), without communicating."""
        values = np.split(self.hyperparameters(z[:, None])[:, 0], self._hyper_ends)
        roots = (p.scale * x.root_given(v) for (p, x), v in zip(self._parts, values, strict=True))
        return scipy.linalg.block_diag(*roots)

    def shared_out[T](self, task: Callable[[int], T], count: int) -> list[T]:
        """Run a task that does not communicate for each index. An index always goes to one rank."""
        with failing_together(self.comm):
            own = [task(index) for index in range(self.comm.rank, count, self.comm.size)]
        results: Sequence[list[T]] = allgather(self.comm, own)
        return [results[i % len(results)][i // len(results)] for i in range(count)]

    def misfits(self, points: Array) -> Array:
        """Return the readings less the model's for columns of x, in units of their noise."""
        if (channels := self.channels) is None:
            return points[:0]
        readings = channels.sensors.layout.gather(self._read(self.sources(points), points.shape[1]))
        return (self._mean - readings[channels.rows]) / self._noise

    def log_likelihood(self, points: Array) -> Array:
        """Return the log likelihood of each column of x, which is −∞ where the solve fails."""
        logs = self._constant - 0.5 * (self.misfits(points) ** 2).sum(axis=0)
        self.failures += int(np.isnan(logs).sum())
        return np.where(np.isnan(logs), -math.inf, logs)

    def linearised(self, point: Array, spread: Array) -> tuple[Array, Array] | None:
        """Return J and b for misfits of b − J x near a point, or `None` if a solve fails.

        Args:
            point: A value of x.
            spread: The prior standard deviation of each entry, which sets its finite difference.
        """
        steps = _DIFFERENCE * spread
        misfits = self.misfits(point[:, None] + np.pad(np.diag(steps), ((0, 0), (1, 0))))
        if not np.isfinite(misfits).all():
            return None
        jacobian = (misfits[:, :1] - misfits[:, 1:]) / np.where(steps > 0, steps, 1.0)
        return bcast(self.comm, (jacobian, misfits[:, 0] + jacobian @ point))

"""The posterior of a model's few variables, in coordinates in which it is nearly standard normal.

The variables are x = T(z) ξ, where z sets any random σ and length, and z and ξ are standard normal.
With the readings linear in x, ξ given z would be N(m, (L Lᵀ)⁻¹). So let ξ = m + L⁻ᵀ η. A pCN step
in η is then as long as the model is linear, however precise the readings are, and a step in z
takes the field along. The linearisation only shapes the steps; the posterior is the full model's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.channels import Channels, Data
from statfem_dolfinx.observations.repeats import LOG_2PI, Pooled
from statfem_dolfinx.parameters import Free
from statfem_dolfinx.random.germ import Germ
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.spaces.placement import Outside

# In prior standard deviations. It is wide, so that round-off hardly shows in the chains.
_DIFFERENCE = 1e-2
_DESCENT_STEPS = 8


@dataclass(frozen=True)
class Frame:
    """T, m and L for one z."""

    root: Array
    centre: Array
    lower: Array

    def germ(self, eta: Array) -> Array:
        """ξ for this η."""
        return self.centre + scipy.linalg.solve_triangular(self.lower, eta, lower=True, trans=True)

    def place(self, eta: Array) -> tuple[Array, float, float]:
        """x, |ξ|², and the log of the prior's density over the standard normal one of η."""
        xi = self.germ(eta)
        size = float(xi @ xi)
        ratio = 0.5 * (eta @ eta - size) - np.log(self.lower.diagonal()).sum()
        return self.root @ xi, size, float(ratio)


class InverseProblem:
    """A prior with its exact readings. Methods are collective unless they say otherwise.

    Attributes:
        names: Those of the random hyperparameters, one for each entry of z.
        size: The number of entries in x.
        curvature: With `pull`, the log likelihood's quadratic model, pull·x − x·curvature·x/2.
        failures: How many solves have failed.
    """

    def __init__(self, prior: Field, observations: Data | None, outside: Outside):
        if not isinstance(prior, Field) or prior.discrete.forward_model is None:
            raise InputError("invert needs a prior straight from pde_prior or random_field.")
        self.comm, self._parts = (
            prior.discrete.value.space.comm,
            Germ(prior.discrete.law, "invert").parts,
        )
        self.names = [name for _, x in self._parts for name in x.hyperparameters]
        self._hyper_ends = np.cumsum([len(x.hyperparameters) for _, x in self._parts])[:-1]
        self._ends = np.cumsum([x.layout.size for _, x in self._parts])
        self.size, self.failures = int(self._ends[-1]), 0
        self.curvature, self.pull = np.zeros((self.size, self.size)), np.zeros(self.size)
        self.channels, self.constant = None, 0.0
        if observations is None:
            return
        self.channels = channels = Channels(
            observations,
            prior.discrete.value.space,
            lambda x: prior.discrete.sensors_for(x, outside),
        )
        if channels.input_matrices:
            raise InputError(
                "invert cannot take a sensor whose quantity holds an uncertain coefficient. Read "
                "a strain in place of a stress."
            )
        if (
            any(isinstance(x.number, Free) for x in channels.parameters)
            or not channels.noise({}).all()
        ):
            raise InputError("invert needs the noise as positive numbers. fit can estimate it.")
        pooled = Pooled(channels, {})
        self._mean, self._noise = pooled.mean[:, None], np.sqrt(pooled.variance)[:, None]
        self._gather, self._read = (
            channels.layout.gather,
            prior.discrete.forward_model.readings(channels.matrix),
        )
        logdet = np.log(pooled.variance).sum()
        self.constant = pooled.log_scatter - 0.5 * (logdet + len(channels) * LOG_2PI)

    def sources(self, points: Array) -> Blocks:
        """Columns of x as blocks."""
        rows = zip(self._parts, np.split(points, self._ends[:-1]), strict=True)
        return {part.source: own[part.source.layout.mine] for (part, _), own in rows}

    def hyperparameters(self, z: Array) -> Array:
        """Their values for columns of z. It does not communicate."""
        rows = zip(self._parts, np.split(z, self._hyper_ends), strict=True)
        return np.concatenate([x.hyperparameter_values(own) for (_, x), own in rows])

    def frame(self, z: Array) -> Frame:
        """It does not communicate."""
        values = np.split(self.hyperparameters(z[:, None])[:, 0], self._hyper_ends)
        roots = (p.scale * x.root_given(v) for (p, x), v in zip(self._parts, values, strict=True))
        root = scipy.linalg.block_diag(*roots)
        lower = np.linalg.cholesky(np.eye(self.size) + root.T @ self.curvature @ root)
        return Frame(root, scipy.linalg.cho_solve((lower, True), root.T @ self.pull), lower)

    def shared_out[T](self, task: Callable[[int], T], count: int) -> list[T]:
        """A task that does not communicate, for each index. An index always goes to one rank."""
        with failing_together(self.comm):
            own = [task(index) for index in range(self.comm.rank, count, self.comm.size)]
        results: Sequence[list[T]] = self.comm.allgather(own)
        return [results[i % len(results)][i // len(results)] for i in range(count)]

    def _misfits(self, points: Array) -> Array:
        if self.channels is None:
            return points[:0]
        readings = self._gather(self._read(self.sources(points), points.shape[1]))
        return (self._mean - readings) / self._noise

    def log_likelihood(self, points: Array) -> Array:
        """For columns of x; −∞ where the solve fails."""
        logs = self.constant - 0.5 * (self._misfits(points) ** 2).sum(axis=0)
        self.failures += int(np.isnan(logs).sum())
        return np.where(np.isnan(logs), -math.inf, logs)

    def linearise(self, point: Array, spread: Array) -> None:
        """Make the quadratic model about a point, whose entries have this prior spread."""
        steps = _DIFFERENCE * spread
        misfits = self._misfits(point[:, None] + np.pad(np.diag(steps), ((0, 0), (1, 0))))
        if np.isfinite(misfits).all():
            slopes = (misfits[:, :1] - misfits[:, 1:]) / np.where(steps > 0, steps, 1.0)
            model = (slopes.T @ slopes, slopes.T @ (misfits[:, 0] + slopes @ point))
            self.curvature, self.pull = self.comm.bcast(model)

    def descend(self) -> None:
        """Linearise near the mode for the median hyperparameters, by the Gauss-Newton method."""
        z, xi = np.zeros(len(self.names)), np.zeros(self.size)
        root, lengths = self.frame(z).root, np.append(0.5 ** np.arange(6), 0.0)
        for _ in range(_DESCENT_STEPS):
            self.linearise(root @ xi, np.linalg.norm(root, axis=1))
            trials = xi[:, None] + np.outer(self.frame(z).centre - xi, lengths)
            misfits = np.nan_to_num(self._misfits(root @ trials), nan=math.inf, posinf=math.inf)
            heights = -0.5 * ((misfits**2).sum(axis=0) + (trials**2).sum(axis=0))
            xi, gain = self.comm.bcast((trials[:, heights.argmax()], heights.max() - heights[-1]))
            if not gain > 0.1:
                break

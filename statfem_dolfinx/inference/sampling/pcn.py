"""pCN within Gibbs: steps in the field and in its hyperparameters in turn, for several chains."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy.stats
from scipy.special import logsumexp

from statfem_dolfinx.inference.sampling.inverse_problem import Frame, InverseProblem
from statfem_dolfinx.inference.sampling.metropolis import FREEDOM, propose, retuned
from statfem_dolfinx.linalg.layout import Array

_TUNING_ROUNDS, _ACCEPTANCE = 5, 0.3
_KEPT_FIELDS = 2000


@dataclass
class SamplerState:
    """All that a run needs to go on, the same on every rank. Chains are on the first axis.

    Attributes:
        position: η and z, side by side.
        point: x.
        scores: The log likelihood, |ξ|², and the log density over the standard normal one.
        sizes: The log step sizes of the field and of the hyperparameters.
        accepted: How many of their steps were taken since the burn-in.
        centre: With `root`, where z lies.
        history: z and the scores at each step.
        points: x at evenly spaced steps after the burn-in.
        total: The sum of x since the last linearisation.
    """

    step: Array
    position: Array
    point: Array
    scores: Array
    sizes: Array
    accepted: Array
    centre: Array
    root: Array
    history: Array
    points: Array
    total: Array


class Sampler:
    """Chains that advance in step, so that the ranks share their solves. All is collective."""

    def __init__(self, problem: InverseProblem, chains: int, draws: int, burn_in: int, seed: int):
        self.problem, self._chains, self._burn_in, self._seed = problem, chains, burn_in, seed
        self.steps, self._thinning = burn_in + draws, math.ceil(chains * draws / _KEPT_FIELDS)
        self._round = max(burn_in // _TUNING_ROUNDS, 1)
        self._frames: dict[int, dict[bytes, Frame]] = {}
        count, size = len(problem.names), problem.size
        self.state = SamplerState(
            np.zeros((), dtype=int),
            np.array([self._rng(x, 0, 2).normal(size=size + count) for x in range(chains)]),
            np.zeros((chains, size)),
            np.zeros((chains, 3)),
            np.full((chains, 2), -1.0),
            np.zeros((chains, 2)),
            np.zeros(count),
            np.eye(count),
            np.zeros((chains, self.steps, count + 3)),
            np.zeros((chains, math.ceil(draws / self._thinning), size)),
            np.zeros(size),
        )

    def _rng(self, chain: int, step: int, use: int) -> np.random.Generator:
        """Random numbers that depend on nothing else, so that a run can resume anywhere."""
        return np.random.default_rng([self._seed, chain, step, use])

    def start(self) -> None:
        """Begin from the prior's hyperparameters and the linearised posterior's fields."""
        self.problem.descend()
        self.state.point, self.state.scores = self._evaluate(self.state.position)

    def arrays(self) -> dict[str, Array]:
        """What `resume` needs."""
        problem = self.problem
        model = {"curvature": problem.curvature, "pull": problem.pull, "failures": problem.failures}
        return {name: np.asarray(x) for name, x in (vars(self.state) | model).items()}

    def resume(self, arrays: Any) -> bool:
        """Go on from there, and say whether it was a state of this very problem."""
        if any(arrays[name].shape != x.shape for name, x in self.arrays().items()):
            return False
        self.state = SamplerState(*(arrays[field.name] for field in fields(SamplerState)))
        self.problem.curvature, self.problem.pull = arrays["curvature"], arrays["pull"]
        scores = self._evaluate(self.state.position)[1]
        self.problem.failures = int(arrays["failures"])
        return bool(np.allclose(scores, self.state.scores, rtol=1e-5, atol=1e-5))

    def _frame(self, chain: int, z: Array) -> Frame:
        """It is kept for the chain's current z and for its last trial."""
        kept, key = self._frames.get(chain, {}), z.tobytes()
        current = self.state.position[chain, self.problem.size :].tobytes()
        frame = kept[key] if key in kept else self.problem.frame(z)
        self._frames[chain] = {x: kept[x] for x in kept if x == current} | {key: frame}
        return frame

    def _evaluate(self, positions: Array, *, in_chains: bool = True) -> tuple[Array, Array]:
        """The point and the scores for each row."""
        size = self.problem.size

        def place(index: int) -> tuple[Array, float, float]:
            eta, z = np.split(positions[index], [size])
            is_kept = in_chains or len(z) == 0
            return (self._frame(index * in_chains, z) if is_kept else self.problem.frame(z)).place(
                eta
            )

        placed = self.problem.shared_out(place, len(positions))
        points, distances, ratios = (np.array(x) for x in zip(*placed, strict=True))
        likelihoods = self.problem.log_likelihood(points.T)
        return points, np.column_stack([likelihoods, distances, likelihoods + ratios])

    def advance(self) -> None:
        """One step of each kind in every chain."""
        state, step = self.state, int(self.state.step)
        for kind in range(1 + bool(self.problem.names)):
            self._move(step, kind)
        state.history[:, step] = np.hstack([state.position[:, self.problem.size :], state.scores])
        state.total += state.point.mean(axis=0)
        kept, rest = divmod(step - self._burn_in, self._thinning)
        if kept >= 0 and rest == 0:
            state.points[:, kept] = state.point
        # The last round only tunes the step sizes, to the frames that will stay.
        if (step + 1) % self._round == 0 and step + self._round < self._burn_in:
            self._retune(step + 1)
        state.step = state.step + 1

    def _move(self, step: int, kind: int) -> None:
        state, size = self.state, self.problem.size
        trials, odds = state.position.copy(), np.empty(self._chains)
        is_independent = kind == 1 and step % 2 == 1
        for chain, (trial, log_size) in enumerate(zip(trials, state.sizes[:, kind], strict=True)):
            rng, beta = self._rng(chain, step, kind), math.exp(log_size)
            odds[chain] = -math.log(1 - rng.random())
            if kind == 0:
                trial[:size] = math.sqrt(1 - beta**2) * trial[:size] + beta * rng.normal(size=size)
                continue
            z, root = trial[size:].copy(), state.root * (1.0 if is_independent else beta)
            trial[size:], correction = propose(z, state.centre, root, rng, is_independent)
            odds[chain] += correction + 0.5 * (z @ z - trial[size:] @ trial[size:])
        points, scores = self._evaluate(trials)
        taken = self.problem.comm.bcast(scores[:, 2] + odds > state.scores[:, 2])
        for old, new in ((state.position, trials), (state.point, points), (state.scores, scores)):
            old[taken] = new[taken]
        if step >= self._burn_in:
            state.accepted[:, kind] += taken
        elif not is_independent:
            change = (taken - _ACCEPTANCE) / math.sqrt(1 + step % self._round)
            state.sizes[:, kind] = np.minimum(state.sizes[:, kind] + change, kind)

    def _retune(self, steps: int) -> None:
        """Fit the proposals to the draws so far, and keep each chain's ξ in the new frames."""
        state, problem, size = self.state, self.problem, self.problem.size
        if count := len(problem.names):
            tuned = retuned(state.history[:, :steps, :count], state.root)
            state.centre, state.root = problem.comm.bcast(tuned)

        def germ(chain: int) -> Array:
            eta, z = np.split(state.position[chain], [size])
            return self._frame(chain, z).germ(eta)

        def whitened(chain: int) -> Array:
            new = self._frame(chain, state.position[chain, size:])
            return new.lower.T @ (germs[chain] - new.centre)

        germs = problem.shared_out(germ, self._chains)
        spread = np.linalg.norm(problem.frame(state.centre).root, axis=1)
        problem.linearise(state.total / self._round, problem.comm.bcast(spread))
        self._frames, state.total = {}, np.zeros(size)
        state.position[:, :size] = problem.shared_out(whitened, self._chains)
        state.point, state.scores = self._evaluate(state.position)

    def importance_weights(self, start: int, count: int) -> Array:
        """Log weights of independent samples, whose exponentials have the evidence as their mean.

        η is standard normal, and z has a Student's t distribution that is fitted to the chains.
        """
        size, hyper = self.problem.size, len(self.problem.names)
        rng = self._rng(0, start, 3)
        positions, logs = rng.normal(size=(count, size + hyper)), np.zeros(count)
        if hyper:
            centre, root = retuned(self.state.history[:, self._burn_in :, :hyper], self.state.root)
            z = centre + positions[:, size:] @ root.T / np.sqrt(
                rng.chisquare(FREEDOM, (count, 1)) / FREEDOM
            )
            proposal = scipy.stats.multivariate_t(centre, root @ root.T, df=FREEDOM)
            positions[:, size:], logs = (
                z,
                scipy.stats.norm.logpdf(z).sum(axis=1) - proposal.logpdf(z),
            )
        return logs + self._evaluate(positions, in_chains=False)[1][:, 2]


def log_mean(logs: Array) -> tuple[float, float]:
    """The logarithm of the mean of their exponentials, and its standard error."""
    log = float(logsumexp(logs)) - math.log(len(logs))
    return log, float(np.exp(logs - log).std(ddof=1)) / math.sqrt(len(logs))

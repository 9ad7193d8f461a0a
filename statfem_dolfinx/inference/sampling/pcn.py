"""pCN within Gibbs: steps in the field and in its hyperparameters in turn, for several chains.

It is Algorithm 3 of Latz, Eisenberger and Ullmann, Fast sampling of parameterised Gaussian random
fields, in the coordinates of `basins`. The field's step is η' = √(1 − β²) η + β w for white noise
w, which keeps a standard normal η. If the posterior has several modes, a third step jumps between
them.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from statfem_dolfinx.inference.sampling.basins import Frames, find_basins, quadratics
from statfem_dolfinx.inference.sampling.inverse_problem import InverseProblem
from statfem_dolfinx.inference.sampling.metropolis import FREEDOM, StudentMixture, later, retuned
from statfem_dolfinx.inference.sampling.misfits import Misfits, Tangent
from statfem_dolfinx.inference.sampling.state import SamplerState, restored
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.messages import bcast

_TUNING_ROUNDS, _ACCEPTANCE = 5, 0.3
_KEPT_FIELDS = 2000
# The uses of random numbers, each with a stream of its own.
_FIELD, _HYPERPARAMETERS, _START, _EVIDENCE, _JUMP = 0, 1, 2, 3, 5


class Sampler:
    """Chains that advance in step, so that the ranks share their solves. All is collective.

    Call `start` or `resume` first, which set `state`.
    """

    state: SamplerState

    def __init__(self, problem: InverseProblem, chains: int, draws: int, burn_in: int, seed: int):
        self.problem, self._chains, self._burn_in, self._seed = problem, chains, burn_in, seed
        self.steps, self._thinning = burn_in + draws, math.ceil(chains * draws / _KEPT_FIELDS)
        self._round = max(burn_in // _TUNING_ROUNDS, 1)
        self._frames: dict[int, dict[bytes, Frames]] = {}

    def _rng(self, chain: int, step: int, use: int) -> np.random.Generator:
        """Return random numbers that depend on nothing else, so that a run can resume anywhere."""
        return np.random.default_rng([self._seed, chain, step, use])

    def start(self) -> None:
        """Spread the chains over the modes, each with hyperparameters drawn from their prior."""
        tangents, doubt = find_basins(self.problem, self._seed)
        chains, count, size = self._chains, len(self.problem.names), self.problem.size
        curvature, pull = self._quadratics(np.zeros(count), tangents)
        starts = [self._rng(x, 0, _START).normal(size=size + count) for x in range(chains)]
        self.state = state = SamplerState(
            step=np.zeros((), dtype=int),
            position=np.array(starts),
            basin=np.arange(chains) % len(pull),
            point=np.zeros((chains, size)),
            scores=np.zeros((chains, 3)),
            sizes=np.full((chains, 2), -1.0),
            accepted=np.zeros((chains, 2)),
            centre=np.zeros(count),
            root=np.eye(count),
            history=np.zeros((chains, self.steps, count + 3)),
            points=np.zeros(
                (chains, math.ceil((self.steps - self._burn_in) / self._thinning), size)
            ),
            curvature=curvature,
            pull=pull,
            total=np.zeros(pull.shape),
            visits=np.zeros(len(pull)),
            may_miss_modes=np.array(doubt),
            anchor=np.array([x.point for x in tangents]),
            predicted=np.array([x.predicted for x in tangents]),
            jacobian=np.array([x.jacobian for x in tangents]),
        )
        state.point, state.scores = self._evaluate(state.position, state.basin)

    def arrays(self) -> dict[str, Array]:
        """Return what `resume` needs."""
        everything = vars(self.state) | {"failures": self.problem.failures}
        return {name: np.asarray(x) for name, x in everything.items()}

    def resume(self, saved: Mapping[str, Array]) -> bool:
        """Go on from saved arrays, and say whether they were a state of this very problem."""
        problem = self.problem
        self.state = state = restored(saved, self._round, problem.channels)
        if (state.point.shape[1], len(state.centre)) != (problem.size, len(problem.names)):
            return False
        if state.predicted.shape[1] != problem.channels:
            return False
        scores = self._evaluate(state.position, state.basin)[1]
        problem.failures = int(saved["failures"])
        return bool(np.allclose(scores, state.scores, rtol=1e-5, atol=1e-5))

    def _quadratics(self, z: Array, tangents: Sequence[Tangent]) -> tuple[Array, Array]:
        return bcast(self.problem.comm, quadratics(self.problem.misfits(z), tangents))

    def _misfits(self, positions: Array) -> list[Misfits]:
        return [self.problem.misfits(z) for z in positions[:, self.problem.size :]]

    def _new_frames(self, z: Array, misfits: Misfits) -> Frames:
        state, root = self.state, self.problem.root(z)
        if not len(self.problem.of_errors(z)):
            return Frames(root, state.curvature, state.pull)
        tangents = list(map(Tangent, state.anchor, state.predicted, state.jacobian))
        return Frames(root, *quadratics(misfits, tangents))

    def _kept_frames(self, chain: int, z: Array, misfits: Misfits) -> Frames:
        """Return the frames for z. Those of the chain's current z and last trial are kept."""
        kept, key = self._frames.get(chain, {}), z.tobytes()
        current = self.state.position[chain, self.problem.size :].tobytes()
        frames = kept[key] if key in kept else self._new_frames(z, misfits)
        self._frames[chain] = {x: kept[x] for x in kept if x == current} | {key: frames}
        return frames

    def _evaluate(
        self, positions: Array, basins: Indices, *, in_chains: bool = True
    ) -> tuple[Array, Array]:
        """Return the point and the scores for each row of positions."""
        misfits = self._misfits(positions)

        def place(index: int) -> tuple[Array, float, float]:
            eta, z = np.split(positions[index], [self.problem.size])
            if in_chains or len(z) == 0:
                frames = self._kept_frames(index * in_chains, z, misfits[index])
            else:
                frames = self._new_frames(z, misfits[index])
            return frames.place(basins[index], eta)

        placed = self.problem.shared_out(place, len(positions))
        points, distances, ratios = (np.array(x) for x in zip(*placed, strict=True))
        likelihoods = self.problem.log_likelihood(points.T, misfits)
        return points, np.column_stack([likelihoods, distances, likelihoods + ratios])

    def advance(self) -> None:
        """Take one step of each kind in every chain."""
        state, step = self.state, int(self.state.step)
        self._move(step, _FIELD)
        if self.problem.names:
            self._move(step, _HYPERPARAMETERS)
        if len(state.pull) > 1:
            self._jump(step)
        state.history[:, step] = np.hstack([state.position[:, self.problem.size :], state.scores])
        shares = (state.basin == np.arange(len(state.pull))[:, None]) / self._chains
        state.total += shares @ state.point
        state.visits += shares.sum(axis=1)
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
        is_independent = kind == _HYPERPARAMETERS and step % 2 == 1
        for chain, (trial, log_size) in enumerate(zip(trials, state.sizes[:, kind], strict=True)):
            rng, beta = self._rng(chain, step, kind), math.exp(log_size)
            odds[chain] = -math.log(1 - rng.random())
            if kind == _FIELD:
                trial[:size] = math.sqrt(1 - beta**2) * trial[:size] + beta * rng.normal(size=size)
                continue
            z, root = trial[size:].copy(), state.root * (1.0 if is_independent else beta)
            proposal = StudentMixture(state.centre[None], root[None], np.ones(1))
            trial[size:], correction = proposal.propose(z, rng, is_independent)
            odds[chain] += correction + 0.5 * (z @ z - trial[size:] @ trial[size:])
        taken = self._decide(trials, state.basin, odds)
        if step >= self._burn_in:
            state.accepted[:, kind] += taken
        elif not is_independent:
            change = (taken - _ACCEPTANCE) / math.sqrt(1 + step % self._round)
            state.sizes[:, kind] = np.minimum(state.sizes[:, kind] + change, kind)

    def _jump(self, step: int) -> None:
        """Offer each chain the same coordinates about any mode."""
        rng, state = self._rng(0, step, _JUMP), self.state
        basins = rng.integers(len(state.pull), size=self._chains)
        self._decide(state.position, basins, rng.exponential(size=self._chains))

    def _decide(self, positions: Array, basins: Indices, odds: Array) -> Array:
        """Move each chain whose trial's score plus its odds beats its own, and say which moved."""
        state, (points, scores) = self.state, self._evaluate(positions, basins)
        taken = self.problem.comm.bcast(scores[:, 2] + odds > state.scores[:, 2])
        current = (state.position, state.basin, state.point, state.scores)
        for old, new in zip(current, (positions, basins, points, scores), strict=True):
            old[taken] = new[taken]
        return taken

    def _retune(self, steps: int) -> None:
        """Fit the proposals to the draws so far, and keep each chain's ξ in the new frames."""
        state, problem, size = self.state, self.problem, self.problem.size
        if count := len(problem.names):
            tuned = retuned(later(state.history[:, :steps, :count]), state.root)
            state.centre, state.root = problem.comm.bcast(tuned)
        misfits = self._misfits(state.position)

        def germ(chain: int) -> Array:
            eta, z = np.split(state.position[chain], [size])
            return self._kept_frames(chain, z, misfits[chain]).germ(state.basin[chain], eta)

        def whitened(chain: int) -> Array:
            frames = self._kept_frames(chain, state.position[chain, size:], misfits[chain])
            return frames.coordinates(germs[chain])[state.basin[chain]]

        germs = problem.shared_out(germ, self._chains)
        spread = problem.comm.bcast(np.linalg.norm(problem.root(state.centre), axis=1))
        for basin in np.flatnonzero(state.visits):
            if tangent := problem.tangent(state.total[basin] / state.visits[basin], spread):
                state.anchor[basin], state.predicted[basin], state.jacobian[basin] = tangent
                curvature, pull = self._quadratics(state.centre, [tangent])
                state.curvature[basin], state.pull[basin] = curvature[0], pull[0]
        self._frames, state.total[:], state.visits[:] = {}, 0.0, 0.0
        state.position[:, :size] = problem.shared_out(whitened, self._chains)
        state.point, state.scores = self._evaluate(state.position, state.basin)

    def kept(self) -> tuple[Array, Array]:
        """Return x and z at evenly spaced steps after the burn-in, as columns, chain by chain."""
        z = self.state.history[:, self._burn_in :: self._thinning, :-3]
        return np.concatenate(self.state.points).T, np.concatenate(z).T

    def proposal_weights(self, start: int, count: int) -> Array:
        """Return the log importance weights of independent samples, numbered from `start`.

        The mode is uniform, η is standard normal, and z has a Student's t fitted to the chains.
        """
        size, rng = self.problem.size, self._rng(0, start, _EVIDENCE)
        positions = rng.normal(size=(count, size + len(self.problem.names)))
        if self.problem.names:
            centre, root = self._proposal_for_z()
            widths = np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (count, 1)))
            positions[:, size:] = centre + widths * positions[:, size:] @ root.T
        basins = (start + np.arange(count)) % len(self.state.pull)
        scores = self._evaluate(positions, basins, in_chains=False)[1]
        return self._log_weights(positions[:, size:], scores[:, 2])

    def chain_weights(self) -> Array:
        """Return the same weights at the chains' draws, shape (chains, draws)."""
        history = self.state.history[:, self._burn_in :]
        return self._log_weights(history[..., :-3], history[..., -1])

    def _proposal_for_z(self) -> tuple[Array, Array]:
        return retuned(later(self.state.history[:, self._burn_in :, :-3]), self.state.root)

    def _log_weights(self, z: Array, scores: Array) -> Array:
        logs = scores + math.log(len(self.state.pull))
        if not self.problem.names:
            return logs
        centre, root = self._proposal_for_z()
        proposal = scipy.stats.multivariate_t(centre, root @ root.T, df=FREEDOM)
        return logs + scipy.stats.norm.logpdf(z).sum(axis=-1) - proposal.logpdf(z)

"""Choosing the new basis of the state, and measuring the variance that was lost. All is collective.

The components of the state may be in different units, as a displacement and a velocity are. So each
counts relative to its own variance. While the steps' derivatives stay the same, the covariance
settles, and one basis may serve many steps. Those then take no solve for it.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from statfem_dolfinx.fields.transient.evolution import Carried
from statfem_dolfinx.fields.transient.reduced.reduction import (
    PROBES,
    Advance,
    Frame,
    Reducer,
    Reused,
    probe_stream,
)
from statfem_dolfinx.linalg.layout import Array, Indices, summed
from statfem_dolfinx.random.state_space.kalman import Belief
from statfem_dolfinx.random.state_space.regression import Regression

# The eigenvalues of a Gram matrix have no digits below this share of the largest.
_ROUND_OFF = 1e-14
# An old basis is kept while it loses at most this many times what a new one would.
_SLACK = 2.0
_STEPS_A_TRY, _LONGEST_WAIT = 4, 16


class Tenure(NamedTuple):
    """What decides whether a basis may serve another step.

    Attributes:
        weights: The weight of each component, in which the basis is orthonormal.
        limit: The loss up to which it is kept.
        version: That of the step's derivatives when it was made.
        wait: How many steps to wait after it has failed to serve even once.
        next_try: The step at which it is tried next.
        root: A root of the second moment at the last try, if it passed that.
    """

    weights: Array
    limit: float
    version: Hashable
    wait: int
    next_try: int
    root: Array | None = None


class Truncation(NamedTuple):
    """The basis W′ after a step, for the k columns Y = [Φ W, B U].

    Attributes:
        rotation: T with W′ = Y T, shape (k, r), or `None` if W′ is W.
        coefficients: [F, G] with Y ≈ W′ [F, G], shape (r, k).
        samples: Y times these, less their part along W′, are samples of what was left out.
        tenure: That of W′.
    """

    rotation: Array | None
    coefficients: Array
    samples: Array
    tenure: Tenure


class Truncator:
    """Truncates the basis after each step.

    Args:
        reducer: What takes the steps.
        threshold: The share of each component's variance that one step may lose.
        most: The most columns of a basis.
    """

    def __init__(self, reducer: Reducer, threshold: float, most: int):
        self._reducer, self.threshold, self._most = reducer, threshold, most
        self._comm = reducer.evolution.layout.comm
        self._groups = [x for part in reducer.evolution.carried.values() for x in components(part)]
        self._corners, self._grams = Reused[list[Array]](), Reused[Array]()
        self._projection = Reused[tuple[Array, Array]]()

    def grams(self, advance: Advance) -> Array:
        """Return Yᵀ Y over the rows of each component, shape (components, k, k)."""
        response = advance.response[:, : self._reducer.driven]

        def build() -> Array:
            corners = self._corners.get(
                [advance.response], lambda: [(x := response[rows]).T @ x for rows in self._groups]
            )
            grams = []
            for rows, corner in zip(self._groups, corners, strict=True):
                spanning = advance.spanning[rows]
                cross = spanning.T @ response[rows]
                grams.append(np.block([[spanning.T @ spanning, cross], [cross.T, corner]]))
            return summed(self._comm, np.array(grams))

        return self._grams.get([advance.spanning, advance.response], build)

    def truncation(
        self,
        step: int,
        basis: Array,
        advance: Advance,
        belief: Belief,
        fixed: Regression,
        tenure: Tenure | None,
    ) -> Truncation:
        """Return the basis after a step.

        Args:
            step: The step's number.
            basis: W.
            advance: What the step made of it.
            belief: The belief about the weights of Y.
            fixed: The belief about θ.
            tenure: That of W, if it has one.
        """
        # At the powers of two a basis is made anew, since fewer columns may do by then.
        is_same = tenure is not None and tenure.version == advance.version and step & (step - 1)
        normals = probe_stream(step, 0).normal
        if tenure is not None and is_same and tenure.root is not None and step < tenure.next_try:
            coefficients, root = self._projected(basis, advance, tenure.weights)[0], tenure.root
            return Truncation(None, coefficients, root @ normals(np.arange(root.shape[1])), tenure)
        grams, (columns, covariance) = self.grams(advance), belief
        variances = grams.reshape(len(grams), -1) @ covariance.ravel()
        # The mean and what it owes to θ have to stay within the basis too.
        others = columns @ np.column_stack([fixed.mean, fixed.spread])
        moment = covariance + others @ others.T
        root, wait, next_try = _root(moment), 1, step + 1
        if tenure is not None:
            wait, next_try = tenure.wait, max(tenure.next_try, next_try)
            if is_same and step >= tenure.next_try:
                coefficients, error = self._projected(basis, advance, tenure.weights)
                shrunk = (variances * tenure.weights)[tenure.weights > 0].min(initial=1.0)
                is_new = (variances > 0) & (tenure.weights == 0)
                serves = np.vdot(error, moment) <= tenure.limit * shrunk and not is_new.any()
                if self._comm.bcast(serves):
                    samples = root @ normals(np.arange(root.shape[1]))
                    tenure = tenure._replace(wait=1, next_try=step + _STEPS_A_TRY, root=root)
                    return Truncation(None, coefficients, samples, tenure)
                wait, next_try = min(2 * wait, _LONGEST_WAIT), step + wait

        weights = np.divide(1.0, variances, out=np.zeros(len(grams)), where=variances > 0)
        weighted = np.tensordot(weights, grams, 1) @ root
        squares, axes = np.linalg.eigh(root.T @ weighted)
        tails = np.cumsum(np.maximum(squares, 0.0))
        is_kept = (tails > self.threshold) & (squares > _ROUND_OFF * squares.max(initial=0.0))
        first = len(squares) - min(int(is_kept.sum()), self._most)
        kept, rest = axes[:, first:] / np.sqrt(squares[first:]), axes[:, :first]
        coefficients = (weighted @ kept).T
        signs = np.where(coefficients @ np.cos(np.arange(len(root))) < 0, -1.0, 1.0)
        samples = root @ (rest @ (rest.T @ normals(np.arange(len(rest)))))
        limit = _SLACK * max(self.threshold, tails[first - 1] if first else 0.0)
        found = self._comm.bcast((root @ (kept * signs), signs[:, None] * coefficients, samples))
        return Truncation._make([*found, Tenure(weights, limit, advance.version, wait, next_try)])

    def _projected(self, basis: Array, advance: Advance, weights: Array) -> tuple[Array, Array]:
        """Return [F, G] for W′ = W, and the Gram matrix of what that leaves out of Y."""

        def build() -> tuple[Array, Array]:
            blocks = advance.spanning, advance.response[:, : self._reducer.driven]
            products = [
                np.hstack([basis[rows].T @ x[rows] for x in blocks]) for rows in self._groups
            ]
            found = summed(self._comm, np.tensordot(weights, products, 1))
            return found, np.tensordot(weights, self.grams(advance), 1) - found.T @ found

        return self._projection.get([basis, advance.spanning, advance.response], build)


def _root(moment: Array) -> Array:
    """Return a root of a semidefinite matrix with few columns, by pivoted Cholesky."""
    scales = np.sqrt(np.maximum(moment.diagonal(), 0.0))
    inverse = np.divide(1.0, scales, out=np.zeros_like(scales), where=scales > 0)
    lower, order, rank, _ = dpstrf(inverse[:, None] * moment * inverse, lower=1)
    return scales[:, None] * np.tril(lower[:, :rank])[np.argsort(order)]


def components(part: Carried) -> list[slice | Indices]:
    """Return the rows of the state that hold each component of one of its Functions."""
    space = part.space
    if space.components == 1:
        return [part.rows]
    rows = np.arange(part.rows.start, part.rows.stop)
    return [rows[space.row_components == x] for x in range(space.components)]


def lost_shares(
    reducer: Reducer, frame: Frame, belief: Belief, fixed: Regression
) -> dict[Hashable, float]:
    """Estimate the variance that each truncation has lost, as a share of the solution's.

    Args:
        reducer: What took the steps.
        frame: The state.
        belief: The filter's belief about the weights s of its basis.
        fixed: Its belief about θ.

    Returns:
        For each set of probes, the largest share in any component.
    """
    evolution, count = reducer.evolution, PROBES * len(reducer.probes)
    weights = np.hstack([fixed.combinations[:, 1:], fixed.spread])
    within, sums = belief.columns @ weights, []
    for rows in components(next(iter(evolution.carried.values()))):
        basis = frame.basis[rows]
        squares = ((frame.columns[rows] @ weights[frame.places] + basis @ within) ** 2).sum(axis=0)
        variance = squares[count:].sum() + np.vdot(basis.T @ basis, belief.covariance)
        sums.append([variance, *squares[:count].reshape(-1, PROBES).mean(axis=1)])
    table = summed(evolution.layout.comm, np.array(sums))
    totals = table.sum(axis=1, keepdims=True)
    shares = (table[:, 1:] / np.where(totals > 0, totals, np.inf)).max(axis=0)
    return dict(zip(reducer.probes, evolution.layout.comm.bcast(shares).tolist(), strict=True))

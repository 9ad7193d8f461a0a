"""Choosing the new basis of the state, and measuring the variance that was lost. All is collective.

The components of the state may be in different units, as a displacement and a velocity are. So each
counts relative to its own variance.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.fields.transient.evolution import Carried
from statfem_dolfinx.fields.transient.reduction import PROBES, Advance, Frame, Reducer
from statfem_dolfinx.linalg.layout import Array, Indices, summed
from statfem_dolfinx.random.state_space.kalman import Belief
from statfem_dolfinx.random.state_space.regression import Regression, root_of
from statfem_dolfinx.runtime import Last

# The eigenvalues of a Gram matrix have no digits below this share of the largest.
_ROUND_OFF = 1e-14


class Truncation(NamedTuple):
    """A new basis W′ for the k columns Y = [Φ W, B U].

    Attributes:
        rotation: T with W′ = Y T, shape (k, r).
        coefficients: [F, G] with Y ≈ W′ [F, G], shape (r, k).
        dropped: Y times this is a root of the second moment that was left out, shape (k, k).
    """

    rotation: Array
    coefficients: Array
    dropped: Array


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
        self._last, self._response = Last[list[Array]](), np.empty(0)

    def grams(self, advance: Advance) -> Array:
        """Return Yᵀ Y over the rows of each component, shape (components, k, k)."""
        response = advance.response[:, : self._reducer.driven]
        self._response = advance.response  # so that its identity is not used again
        own = self._last.get(
            id(advance.response), lambda: [(x := response[rows]).T @ x for rows in self._groups]
        )
        grams = []
        for rows, corner in zip(self._groups, own, strict=True):
            spanning = advance.spanning[rows]
            cross = spanning.T @ response[rows]
            grams.append(np.block([[spanning.T @ spanning, cross], [cross.T, corner]]))
        return summed(self._comm, np.array(grams))

    def truncation(self, advance: Advance, belief: Belief, fixed: Regression) -> Truncation:
        """Return the new basis, given the belief about the weights of Y."""
        grams, (columns, covariance) = self.grams(advance), belief
        variances = np.einsum("gij,ij->g", grams, covariance)
        weights = np.divide(1.0, variances, out=np.zeros(len(grams)), where=variances > 0)
        gram = np.tensordot(weights, grams, 1)
        # The mean and what it owes to θ have to stay within the basis too.
        others = columns @ np.column_stack([fixed.mean, fixed.spread])
        root = root_of(covariance + others @ others.T)
        squares, axes = np.linalg.eigh(root.T @ gram @ root)
        tails = np.cumsum(np.maximum(squares, 0.0))
        is_kept = (tails > self.threshold) & (squares > _ROUND_OFF * squares[-1])
        first = len(squares) - min(int(is_kept.sum()), self._most)
        kept, rest = axes[:, first:], axes[:, :first]
        signs = np.where(np.cos(np.arange(len(axes))) @ kept < 0, -1.0, 1.0)
        rotation = root @ (kept * signs / np.sqrt(squares[first:]))
        return self._comm.bcast(Truncation(rotation, rotation.T @ gram, root @ rest @ rest.T))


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

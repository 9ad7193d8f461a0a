"""The Cholesky factorisation of the covariance between sensors, which tiny noise does not harm.

It gives a whitening W with S⁻¹ = Wᵀ W, for S = signal + noise. Nothing here communicates.
"""

import numpy as np
from scipy.linalg import lapack

from statfem_dolfinx.errors import Degenerate
from statfem_dolfinx.linalg.layout import Array

# A channel whose variance given the others is below this share of its own is lost in round-off.
_ROUND_OFF = 1e-13
# Cholesky's method without pivoting can hide such a channel behind pivots as large as this.
_SAFE_PIVOT = 1e-9


class SensorCovariance:
    """The factorised S.

    Where the signal is singular and the noise vanishes beside it, as with two precise sensors at
    one place, adding them loses the noise. Such channels are replaced by contrasts in which the
    signal cancels exactly. That needs no jitter and keeps the evidence right.

    Args:
        signal: Shape (m, m).
        noise: Shape (m, m), or (m,) for its diagonal.

    Attributes:
        is_plain: Whether no contrasts were needed.
        logdet: log det S.
    """

    def __init__(self, signal: Array, noise: Array):
        total = signal + (noise if noise.ndim == 2 else np.diag(noise))
        self._scale = np.sqrt(np.maximum(total.diagonal(), 0.0))
        if not (self._scale > 0).all():
            raise _contradiction()
        total /= self._scale
        total /= self._scale[:, None]
        self._lower, failed = lapack.dpotrf(total, lower=True, clean=True)
        self._order, self._rank = np.arange(len(total)), len(total)
        self._mixing = np.empty((0, len(total)))
        if failed or self._lower.diagonal().min() ** 2 < _SAFE_PIVOT:
            noise = noise if noise.ndim == 2 else np.diag(noise)
            self._factorise_with_contrasts(total, noise / np.outer(self._scale, self._scale))
        self.is_plain = self._rank == len(total)
        self.logdet = 2 * float(np.log(self._lower.diagonal()).sum() + np.log(self._scale).sum())

    def _factorise_with_contrasts(self, total: Array, noise: Array) -> None:
        lower, order, rank, _ = lapack.dpstrf(total, lower=True, tol=_ROUND_OFF)
        self._order, self._rank = order - 1, rank
        self._lower = np.asfortranarray(np.tril(lower))
        leading = self._lower[:rank, :rank]
        self._mixing = _solve(leading, self._lower[rank:, :rank].T, transpose=True).T
        if rank == len(total):
            return
        # The contrasts hold noise alone; complete the Cholesky factor with their covariance.
        mixed = self._contrasts(noise[np.ix_(self._order, self._order)])
        self._lower[rank:, :rank] = cross = _solve(leading, mixed[:, :rank].T).T
        own = self._contrasts(mixed.T)
        rest, failed = lapack.dpotrf(own - cross @ cross.T, lower=True, clean=True)
        if failed:  # round-off in the last pivots has swamped what the contrasts say of them
            self._lower[rank:, :rank] = 0.0
            rest, failed = lapack.dpotrf(own, lower=True, clean=True)
        if failed:
            raise _contradiction()
        self._lower[rank:, rank:] = rest

    def _contrasts(self, ordered: Array) -> Array:
        return ordered[self._rank :] - self._mixing @ ordered[: self._rank]

    def whiten(self, columns: Array, *, exact: bool = False) -> Array:
        """Return W times columns. If they are `exact`, contrasts at round-off level become zero."""
        ordered = (columns / self._scale[:, None])[self._order]
        contrasts = self._contrasts(ordered)
        if exact:
            contrasts[np.abs(contrasts) < 1e-12 * np.abs(ordered).max(axis=0, initial=0.0)] = 0.0
        ordered[self._rank :] = contrasts
        return _solve(self._lower, ordered)

    def whiten_signal(self, columns: Array) -> Array:
        """Return W times columns of the signal, whose contrasts are zero."""
        ordered = (columns / self._scale[:, None])[self._order]
        ordered[self._rank :] = 0.0
        return _solve(self._lower, ordered)

    def weights(self, white: Array, *, on_signal: bool = True) -> Array:
        """Return Wᵀ times columns. Weights `on_signal` omit the contrasts, which do not see it."""
        ordered = _solve(self._lower, white, transpose=True)
        if on_signal:
            ordered[self._rank :] = 0.0
        else:
            ordered[: self._rank] -= self._mixing.T @ ordered[self._rank :]
        result = np.empty_like(ordered)
        result[self._order] = ordered
        return result / self._scale[:, None]

    def inverse(self) -> Array:
        """Return S⁻¹."""
        if not self.is_plain:
            whitening = self.whiten(np.eye(len(self._scale)))
            return whitening.T @ whitening
        lower, _ = lapack.dpotri(self._lower, lower=True)
        back = np.argsort(self._order)
        inverse = (lower + np.tril(lower, -1).T).take(back, axis=0).take(back, axis=1)
        return inverse / np.outer(self._scale, self._scale)


def _solve(lower: Array, columns: Array, *, transpose: bool = False) -> Array:
    # With a hundred sensors, the checks of SciPy's `solve_triangular` cost more than the solve.
    if not columns.size:
        return np.zeros(columns.shape)
    return lapack.dtrtrs(lower, columns, lower=True, trans=int(transpose))[0]


def _contradiction() -> Degenerate:
    return Degenerate(
        "With zero noise, some readings are fixed by the others or by the model: two sensors are "
        "at one place, one is on a Dirichlet boundary, or there are more sensors than the model "
        "has freedom. Give a positive noise."
    )

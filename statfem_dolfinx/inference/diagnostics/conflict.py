"""Two χ² tests of whether the model could have given the readings.

If the model is right, the misfit rᵀ P r of m mean readings is χ² with m − p degrees of freedom,
where p counts the trend's functions. The misfit of all n readings about their means is independent
of it, and χ² with n − m. The first tests the prior, and the second the noise.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from statfem_dolfinx.errors import ConflictWarning, warn
from statfem_dolfinx.inference.gaussian.route import Conditioning
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.linalg.layout import Array

_CONFLICT = 1e-4


class ChiSquare(NamedTuple):
    """A misfit, its degrees of freedom, and the chance of a misfit at least as large."""

    misfit: float
    freedom: int
    p_value: float

    @classmethod
    def of(cls, misfits: Array, freedom: int, weights: Array) -> "ChiSquare":
        """Average the test over the misfits that some components of a posterior have."""
        chances = scipy.special.chdtrc(freedom, np.maximum(misfits, 0.0))
        return cls(float(weights @ misfits), freedom, float(weights @ chances) if freedom else 1.0)

    def __str__(self) -> str:
        return f"their χ² is {self.misfit:.4g} for {self.freedom} degrees of freedom"


class Conflict(NamedTuple):
    """The test of the mean readings, and that of the repeats' scatter about them."""

    means: ChiSquare
    scatter: ChiSquare

    @classmethod
    def of(cls, outcome: Outcome[Conditioning]) -> "Conflict":
        """Carry out both tests. Collective."""
        model, weights = outcome.central.model, np.asarray(outcome.weights)
        means, scatter = np.transpose([x.misfits() for x in outcome.components])
        channels, functions = model.trend_at_sensors.shape
        readings = int(np.isfinite(model.channels.values).sum())
        return cls(
            ChiSquare.of(means, channels - functions, weights),
            ChiSquare.of(scatter, readings - channels, weights),
        )

    def findings(self) -> list[str]:
        """Return a line for a summary for each test that failed."""
        names = ("the readings CONFLICT with the prior", "the repeats CONFLICT with the noise")
        tests = zip(names, self, strict=True)
        return [f"{name} (p = {x.p_value:.1g})" for name, x in tests if x.p_value < _CONFLICT]

    def warn(self) -> None:
        """Issue a warning for each test that failed."""
        if self.means.p_value < _CONFLICT:
            warn(
                f"The readings conflict with the prior: {self.means}. The error bars are too "
                "narrow. Look at leave_one_out(), check the units and the noise, or fit a "
                "discrepancy.",
                ConflictWarning,
            )
        if self.scatter.p_value < _CONFLICT:
            ratio = np.sqrt(self.scatter.misfit / self.scatter.freedom)
            warn(
                f"The repeated readings scatter {ratio:.3g} times as widely as the model allows: "
                f"{self.scatter}. The error bars are too narrow. Check the noise, fit it with "
                "noise=Free(), or fit a discrepancy with discrepancy_varies=True.",
                ConflictWarning,
            )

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

_CONFLICT = 1e-4


class ChiSquare(NamedTuple):
    """A misfit, and its degrees of freedom."""

    misfit: float
    freedom: int

    @property
    def p_value(self) -> float:
        """The chance of a misfit at least as large."""
        if self.freedom == 0:
            return 1.0
        return float(scipy.special.chdtrc(self.freedom, max(self.misfit, 0.0)))

    def __str__(self) -> str:
        return f"their χ² is {self.misfit:.4g} for {self.freedom} degrees of freedom"


class Conflict(NamedTuple):
    """The test of the mean readings, and that of the repeats' scatter about them."""

    means: ChiSquare
    scatter: ChiSquare

    @classmethod
    def of(cls, conditioning: Conditioning) -> "Conflict":
        """Carry out both tests. Collective."""
        model, (means, scatter) = conditioning.model, conditioning.misfits()
        channels, functions = model.trend_at_sensors.shape
        readings = int(np.isfinite(model.channels.values).sum())
        return cls(ChiSquare(means, channels - functions), ChiSquare(scatter, readings - channels))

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

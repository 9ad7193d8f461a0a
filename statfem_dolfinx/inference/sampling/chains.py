"""Draws of a few numbers from Markov chains, with ArviZ's diagnostics.

They are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner, Rank-normalization, folding, and
localization: an improved R̂ for assessing convergence of MCMC.
"""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.linalg.layout import Array

_MOST_R_HAT, _LEAST_ESS = 1.05, 100


class Chains:
    """Draws from several chains; print it for a summary.

    Attributes:
        draws: The draws of each number by name, shape (chains, draws).
        r_hat: For each name, the rank-normalised split R̂.
        ess: For each name, the bulk effective sample size.
        converged: Whether every R̂ is below 1.05 and every effective size above 100.
    """

    def __init__(self, comm: MPI.Comm, draws: Mapping[str, Array], log_densities: Array):
        from arviz_stats.base import array_stats  # it takes a second, which few scripts need

        self.comm, self.draws, self.log_densities = comm, dict(draws), log_densities
        with np.errstate(all="ignore"):  # a chain that never moved has an R̂ of NaN
            self.r_hat = {name: float(array_stats.rhat(x)) for name, x in draws.items()}
            self.ess = {name: float(array_stats.ess(x)) for name, x in draws.items()}
        self.converged = all(
            self.r_hat[x] < _MOST_R_HAT and self.ess[x] > _LEAST_ESS for x in draws
        )

    def to_arviz(self) -> Any:
        """Convert the draws for ArviZ, which needs the extra `arviz`.

        Returns:
            A `DataTree` with the draws as `posterior`, and their log densities as
            `sample_stats.lp`.
        """
        try:
            from arviz_base import from_dict
        except ImportError as error:
            raise ImportError(
                'to_arviz needs ArviZ: pip install "statfem-dolfinx[arviz]"'
            ) from error
        return from_dict({"posterior": self.draws, "sample_stats": {"lp": self.log_densities}})

    def __repr__(self) -> str:
        width = max(map(len, self.draws))
        lines = [
            f"{'':<{width}}"
            + "".join(f"{x:>11}" for x in ("median", "2.5%", "97.5%", "R-hat", "ESS"))
        ]
        for name, draws in self.draws.items():
            quantiles = "".join(f"{x:11.4g}" for x in np.quantile(draws, [0.5, 0.025, 0.975]))
            lines.append(
                f"{name:<{width}}{quantiles}{self.r_hat[name]:11.3f}{self.ess[name]:11.0f}"
            )
        return "\n".join(lines)

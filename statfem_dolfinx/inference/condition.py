"""`condition`: the posterior when every hyperparameter is given."""

from collections.abc import Sequence
from typing import cast

from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.inference.kinds import statistical_model
from statfem_dolfinx.inference.model.declaration import Arguments
from statfem_dolfinx.inference.model.trend import Trend
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.observations.readings import Data
from statfem_dolfinx.parameters import Free
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.placement import Outside


@single_threaded
def condition(
    prior: Field,
    observations: Data,
    *,
    discrepancy: Covariance | None = None,
    rho: float | Sequence[float] = 1.0,
    trend: Trend = None,
    discrepancy_varies: bool = False,
    method: str = "auto",
    outside: Outside = "error",
) -> Posterior:
    """Fuse a prior u with readings y = H(ρu + d + Tβ) + e. Collective.

    Args:
        prior: The field u. An earlier posterior's `response` serves for a further batch of
            readings.
        observations: The readings y and their noise e, or a list of several kinds.
        discrepancy: The covariance of the model's error d.
        rho: The factor ρ, or one for each component.
        trend: The functions T, whose coefficients β have a flat prior: "constant", "linear",
            "rigid", or a list of Functions, UFL expressions or functions of x.
        discrepancy_varies: Whether each repeated reading has its own d. By default they share it.
            For a further batch under a varying discrepancy, pass it again, without `discrepancy`.
        method: "sensor" is for up to a few thousand readings and "sparse" for dense data. "auto"
            takes the one estimated to be quicker. The posterior is the same.
        outside: For sensors outside the mesh: "error", "drop" or "snap". The `Posterior` lists
            those that were dropped or snapped.

    Returns:
        The solution, the true response and the uncertain coefficients, given the readings.

    Example:
        A field of variance 1 is read once as 2, with noise of variance 1.

        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("Lagrange", 1))
        >>> prior = sf.random_field(V, sf.SquaredExponential(sigma=1.0, length=0.3))
        >>> posterior = sf.condition(prior, sf.Observations([0.5], [2.0], noise=1.0))
        >>> there = posterior.response.at([0.5])
        >>> print(f"{there.mean[0]:.3f} ± {there.std[0]:.3f}")
        1.000 ± 0.707
    """
    model = statistical_model(
        Arguments(prior, observations, discrepancy, rho, trend, discrepancy_varies, outside)
    )
    if model.frees:
        names = ", ".join(p.name for p in model.parameters if isinstance(p.number, Free))
        raise InputError(
            f"condition needs numbers, but these are Free: {names}. "
            "Call fit with the same arguments to learn them."
        )
    return cast(Posterior, model.posterior(Outcome([model.conditioned(method)])))

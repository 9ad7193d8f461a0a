"""Conditioning with every number given."""

from collections.abc import Sequence

from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.errors import Degenerate, InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.gaussian.choice import choose_route
from statfem_dolfinx.inference.model.discrete import Model
from statfem_dolfinx.inference.model.trend import Trend
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.observations.channels import Data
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
        prior: The field u.
        observations: The readings y and their noise e, or a list of several kinds.
        discrepancy: The covariance of the model's error d.
        rho: The factor ρ, or one for each component.
        trend: The functions T, whose coefficients β have a flat prior: "constant", "linear",
            "rigid", or a list of Functions, UFL expressions or functions of x.
        discrepancy_varies: Whether each repeated reading has its own d. By default they share it.
        method: "sensor" is for up to a few thousand readings and "sparse" for dense data. "auto"
            takes the one estimated to be quicker. The posterior is the same.
        outside: For sensors outside the mesh: "error", "drop" or "snap". The `Posterior` lists
            those that were dropped or snapped.
    """
    model = Model(prior, observations, discrepancy, rho, trend, discrepancy_varies, outside)
    if model.frees:
        names = ", ".join(p.name for p in model.parameters if isinstance(p.number, Free))
        raise InputError(
            f"condition needs numbers, but these are Free: {names}. "
            "Call fit with the same arguments to learn them."
        )
    route = choose_route(model, method, {})
    try:
        return Posterior(route, {})._finished()
    except Degenerate:
        if method != "auto" or route.name == "sensor":
            raise
    # Readings that fix each other to within their noise defeat the sparse route alone.
    return Posterior(choose_route(model, "sensor", {}), {})._finished()

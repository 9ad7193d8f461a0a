"""`condition`: the posterior when every hyperparameter is given."""

from collections.abc import Mapping, Sequence
from typing import cast

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.inference.kinds import statistical_model
from statfem_dolfinx.inference.model.declaration import (
    Arguments,
    Discrepancies,
    Priors,
    Readings,
    Trends,
)
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.parameters import Free
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.runtime.calls import checked_call
from statfem_dolfinx.spaces.placement import Outside


@checked_call
@single_threaded
def condition(
    prior: Priors,
    observations: Readings,
    *,
    discrepancy: Discrepancies = None,
    rho: float | Sequence[float] | Mapping[str, float | Sequence[float]] = 1.0,
    trend: Trends = None,
    discrepancy_varies: bool = False,
    method: str = "auto",
    outside: Outside | Mapping[str, Outside] = "error",
) -> Posterior:
    """Fuse a prior u with readings y = H(ρu + d + Tβ) + e. Collective.

    Args:
        prior: The field u. An earlier posterior's `response` serves for a further batch of
            readings. A dict of priors by name, with a dict of readings, gives several experiments
            that share inputs. Each of `discrepancy`, `rho`, `trend` and `outside` is then one value
            for all, or a dict by name.
        observations: The readings y and their noise e, or a list of several kinds.
        discrepancy: The covariance of the model's error d. For blocks or a mixed element, a list
            with a covariance or `None` for each.
        rho: The factor ρ, or one for each component.
        trend: The functions T, whose coefficients β have a flat prior: "constant", "linear",
            "rigid", or a list of Functions, UFL expressions or functions of x. For blocks, a list
            with a name or `None` for each.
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
            "Call infer or fit with the same arguments to learn them."
        )
    return cast(Posterior, model.posterior(Outcome([model.conditioned(method)])))

"""`fit`: the posterior at the hyperparameters that maximise the evidence.

This is the papers' method (empirical Bayes). The fitted numbers are then treated as known.
"""

from collections.abc import Mapping, Sequence
from typing import cast

from statfem_dolfinx.errors import warn
from statfem_dolfinx.inference.fitting.checks import highest_checked
from statfem_dolfinx.inference.fitting.doubt import doubts
from statfem_dolfinx.inference.fitting.objective import Objective
from statfem_dolfinx.inference.fitting.search import search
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
from statfem_dolfinx.parameters import Number
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.runtime.calls import checked_call
from statfem_dolfinx.spaces.placement import Outside


@checked_call
@single_threaded
def fit(
    prior: Priors,
    observations: Readings,
    *,
    discrepancy: Discrepancies = None,
    rho: Number | Sequence[Number] | Mapping[str, Number | Sequence[Number]] = 1.0,
    trend: Trends = None,
    discrepancy_varies: bool = False,
    method: str = "auto",
    outside: Outside | Mapping[str, Outside] = "error",
    progress: bool = True,
) -> Posterior:
    """Condition at the values of every `Free` that maximise the evidence. Collective.

    A `Free` with a prior multiplies the evidence by that density. The search is deterministic and
    does not depend on units. See `Posterior.converged` and `Posterior.at_bounds` for how it ended.
    On a large mesh it climbs an approximate evidence, which it checks at the peak and improves
    until the peak holds. The posterior and its `log_evidence` are never approximated.

    The error bars take those values as known. The summary says when they are too uncertain for
    that, and `infer` is then the call to use.

    Args:
        progress: Whether rank 0 shows a progress bar. The others are as for `condition`.

    Returns:
        The posterior at those values, which are in its `hyperparameters`.

    Example:
        Repeated readings of one sensor reveal their own noise.

        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("Lagrange", 1))
        >>> prior = sf.random_field(V, sf.SquaredExponential(sigma=10.0, length=0.3))
        >>> data = sf.Observations([0.5], [[1.9], [2.0], [2.1]], noise=sf.Free(), repeated=True)
        >>> print(f"{sf.fit(prior, data, progress=False).hyperparameters['noise']:.2f}")
        0.10
    """
    model = statistical_model(
        Arguments(prior, observations, discrepancy, rho, trend, discrepancy_varies, outside)
    )
    route, axes, peaks = search(model, method, progress)
    objective = Objective(route, list(axes.values()), {}, lambda _: None)
    peak = highest_checked(route, objective, peaks)
    notes = doubts(objective, peak, model.free_names) if peak.converged else ()
    route.make_exact()
    ends = {
        name: end
        for name, free in model.free_names.items()
        for end, bound in (("lower", axes[free].low), ("upper", axes[free].high))
        if peak.values[free] == bound
    }
    if not peak.converged:
        warn("fit did not converge. Give the Free numbers starts or bounds, or fix some of them.")
    outcome = Outcome(
        [route.condition(peak.values)], converged=peak.converged, at_bounds=ends, notes=notes
    )
    return cast(Posterior, model.posterior(outcome))

"""`infer`: the posterior, averaged over the hyperparameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

from statfem_dolfinx.errors import warn
from statfem_dolfinx.inference.averaging.average import averaged
from statfem_dolfinx.inference.averaging.priors import with_priors
from statfem_dolfinx.inference.fitting.axes import Axis
from statfem_dolfinx.inference.fitting.objective import Peak
from statfem_dolfinx.inference.fitting.search import first_guess, search
from statfem_dolfinx.inference.interfaces import BaseRoute, NotSettled, Outcome, StatisticalModel
from statfem_dolfinx.inference.kinds import statistical_model
from statfem_dolfinx.inference.model.declaration import (
    Arguments,
    Discrepancies,
    Priors,
    Readings,
    Trends,
)
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.parameters import Free, Number
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.runtime.calls import checked_call
from statfem_dolfinx.spaces.placement import Outside

# In posterior standard deviations, the change at which relinearising stops. It is wider if each
# change means another search for the free numbers, whose own spread moves the point by more.
_TOLERANCE, _TOLERANCE_IF_FREE = 1e-3, 5e-2
_MOST_SEARCHES = 8
# In posterior standard deviations, the linear model's error that is poor, and that is none.
_POOR, _NONE = 0.5, 1e-4


@checked_call
@single_threaded
def infer(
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
    """Fuse a prior with readings, with error bars that allow for every `Free`. Collective.

    Where `fit` takes the best value of each free number as known, this averages over all that the
    readings leave plausible. A `Free` without a `prior` gets a weakly informative one that does not
    depend on units. A model or sensor that is not linear is linearised at the most probable inputs,
    and that is checked by a few true solves. The same call always gives the same result.

    Args:
        progress: Whether rank 0 shows a progress bar. The others are as for `condition`, but that a
            sensor's quantity need not be linear.

    Returns:
        The averaged posterior. Its `hyperparameters` are medians, its `intervals` hold 95% of each,
        and its `log_evidence` is integrated over them.

    Example:
        Five readings of one sensor say little of their noise, and the error bar allows for that.

        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("Lagrange", 1))
        >>> prior = sf.random_field(V, sf.SquaredExponential(sigma=10.0, length=0.3))
        >>> values = [[1.0], [1.5], [2.0], [2.5], [3.0]]
        >>> data = sf.Observations([0.5], values, noise=sf.Free(), repeated=True)
        >>> posterior = sf.infer(prior, data, progress=False)
        >>> print("{:.1f} to {:.0f}".format(*posterior.intervals["noise"]))
        0.5 to 2
    """
    arguments = Arguments(prior, observations, discrepancy, rho, trend, discrepancy_varies, outside)
    declared = model = statistical_model(arguments._replace(relinearises=True))
    is_linear = model.is_linear()
    if not model.frees:
        model, is_settled = (model, True) if is_linear else _moved(model, method, {}, _TOLERANCE)
        outcome = Outcome([model.conditioned(method)])
    else:
        model, is_settled, route, axes, peaks = _searched(model, is_linear, method, progress)
        outcome = averaged(route, axes, model.free_names, peaks, progress)
    if not is_linear:
        outcome = _checked(model, outcome, is_settled, has_moved=model is not declared)
    return cast(Posterior, model.posterior(outcome))


def _moved(
    model: StatisticalModel, method: str, values: Mapping[Free, float], tolerance: float
) -> tuple[StatisticalModel, bool]:
    """Return the model at its most probable inputs, and whether those were reached."""
    try:
        return model.relinearised(method, values, tolerance), True
    except NotSettled as failure:
        return failure.model, False


def _searched(
    model: StatisticalModel, is_linear: bool, method: str, progress: bool
) -> tuple[StatisticalModel, bool, BaseRoute, dict[Free, Axis], list[Peak]]:
    """Find the peaks for the free numbers and the most probable inputs in turn, until both hold."""
    if is_linear:
        return model, True, *search(model, method, progress, with_priors)
    # The priors come from the model as declared. A rough guess saves a search at the wrong point.
    axes, guess = first_guess(model, method, with_priors)
    moved = _moved(model, method, guess, _TOLERANCE_IF_FREE)[0]
    for _ in range(_MOST_SEARCHES):
        model = moved
        route, _, peaks = search(model, method, progress, lambda *_: axes)
        moved, is_settled = _moved(model, method, peaks[0].values, _TOLERANCE_IF_FREE)
        if moved is model:
            break
    return model, is_settled and moved is model, route, axes, peaks


def _checked(
    model: StatisticalModel, outcome: Outcome, is_settled: bool, *, has_moved: bool
) -> Outcome:
    """Check the linear model against true solves, and note the result or warn of it."""
    error = model.linearisation_error(outcome.central)
    if is_settled and not has_moved and error < _NONE:
        return outcome
    mend = "For a steady model, use invert or a chaos_prior."
    if not is_settled:
        warn(f"infer did not find the most probable inputs, so its result may be far off. {mend}")
    elif math.isinf(error):
        warn(
            "The model has no solution for some inputs that the posterior allows, so its error "
            f"bars are doubtful. Keep such inputs valid with exp(). {mend}"
        )
    elif error > _POOR:
        warn(
            f"The model is far from linear over the posterior: true solves differ from it by "
            f"{error:.2g} standard deviations, so the error bars are doubtful. {mend}"
        )
    where = "at the most probable inputs" if is_settled else "SHORT of the most probable inputs"
    note = f"linearised {where}" + f"; true solves differ by {error:.2g} std" * (error > _NONE)
    converged = outcome.converged and is_settled
    return replace(outcome, converged=converged, notes=(*outcome.notes, note))

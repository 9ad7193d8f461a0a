"""`mcmc`: sampling the free numbers, so that predictions carry their uncertainty."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.fitting.checks import refine_over
from statfem_dolfinx.inference.fitting.objective import Objective
from statfem_dolfinx.inference.fitting.search import search
from statfem_dolfinx.inference.interfaces import BaseRoute, Outcome, StatisticalModel
from statfem_dolfinx.inference.kinds import statistical_model
from statfem_dolfinx.inference.model.declaration import Arguments
from statfem_dolfinx.inference.model.trend import Trend
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.metropolis import metropolis
from statfem_dolfinx.inference.sampling.mixture import Mixture
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.readings import Data
from statfem_dolfinx.parameters import Free, Number, checked_count
from statfem_dolfinx.runtime import progress_bar, single_threaded
from statfem_dolfinx.spaces.placement import Outside

# How many dispersed starts are climbed, to find peaks that the fit did not.
_STARTS = 8
_PILOT_DRAWS = 50


@single_threaded
def mcmc(
    prior: Field,
    observations: Data,
    *,
    discrepancy: Covariance | None = None,
    rho: Number | Sequence[Number] = 1.0,
    trend: Trend = None,
    discrepancy_varies: bool = False,
    method: str = "auto",
    outside: Outside = "error",
    draws: int = 500,
    chains: int = 4,
    seed: int = 0,
    progress: bool = True,
) -> "HyperparameterChains":
    """Sample every `Free` from its posterior, where `fit` would take one value. Collective.

    A `Free` without a prior is uniform in its logarithm between its bounds. The chains start
    apart, about every peak that `fit` or a climb from eight dispersed points finds, and they jump
    between those peaks. It warns if they have not converged.

    Args:
        draws: How many each chain keeps, after as many again to tune the proposals.
        chains: How many; all ranks work on each.
        seed: The same seed gives the same chains. The other arguments are as for `fit`.

    Returns:
        The draws with their diagnostics. Its `at` predicts with their uncertainty included.
    """
    for name, number, least in (("draws", draws, 10), ("chains", chains, 2), ("seed", seed, 0)):
        checked_count(number, name, least)
    model = statistical_model(
        Arguments(prior, observations, discrepancy, rho, trend, discrepancy_varies, outside)
    )
    if not model.frees:
        raise InputError("Nothing is Free, so there is nothing to sample. Call condition.")
    route, axes, peaks = search(model, method, progress)
    with progress_bar(model.comm, "mcmc", 2 * draws * chains, progress) as bar:
        objective = Objective(route, list(axes.values()), {}, lambda _: None)
        rng = np.random.default_rng(model.comm.bcast(seed))
        for start in objective.dispersed(peaks[0].values, _STARTS, rng):
            peaks.append(objective.climb(start, rough=True))
            bar.update(0)
        starts = [objective.point(peak.values) for peak in peaks]

        def sample(count: int, tick: Callable[[], object]) -> tuple[dict[Free, Array], Array]:
            points, densities = metropolis(
                model.comm, objective.log_density, starts, chains, count, rng, tick
            )
            values = {
                free: np.vectorize(axis.value)(points[..., i])
                for i, (free, axis) in enumerate(axes.items())
            }
            return values, densities

        if route.is_approximate:  # short chains show where the approximation has to be good
            refine_over(route, sample(min(draws, _PILOT_DRAWS), lambda: bar.update(0))[0])
        values, densities = sample(draws, bar.update)
        if route.is_approximate and refine_over(route, values):
            values, densities = sample(draws, lambda: bar.update(0))
            if refine_over(route, values):
                route.make_exact()
                values, densities = sample(draws, lambda: bar.update(0))
    route.make_exact()
    result = HyperparameterChains(model, route, values, densities)
    if not result.converged:
        warn(f"The chains have not converged. Take more draws, or give the Frees priors.\n{result}")
    return result


class HyperparameterChains(Chains):
    """`Chains` of the free numbers, which can also predict. They come from `mcmc`."""

    def __init__(
        self,
        model: StatisticalModel,
        route: BaseRoute,
        values: dict[Free, Array],
        log_densities: Array,
    ):
        self._model, self._route, self._values = model, route, values
        parameters = model.parameters
        draws = {p.name: values[p.number].copy() for p in parameters if isinstance(p.number, Free)}
        super().__init__(model.comm, draws, log_densities)

    @single_threaded
    def at(
        self,
        points: ArrayLike,
        field: Callable[[Posterior], Field] | None = None,
        *,
        draws: int = 100,
    ) -> "Mixture":
        """Predict a field at points, averaged over the free numbers. Collective.

        Args:
            points: As for `Field.at`.
            field: Picks it from a `Posterior`, as `lambda p: p.input(E)` does. By default, the
                response.
            draws: How many, evenly spaced, to condition on.

        Returns:
            The mixture of the predictions that those draws give.
        """
        draws = checked_count(draws, "draws")
        total = self.log_densities.size
        means, stds = [], []
        result = getattr(self._model, "result", self._model.posterior)  # the first does not warn
        for index in np.unique(np.linspace(0, total - 1, draws).astype(int)):
            values = {x: float(v.flat[index]) for x, v in self._values.items()}
            posterior: Any = result(Outcome([self._route.condition(values)]))
            if field is None and not hasattr(posterior, "response"):
                raise InputError(
                    "Say which experiment's field to predict: field=lambda p: p[name].response."
                )
            prediction = (posterior.response if field is None else field(posterior)).at(points)
            means.append(prediction.mean)
            stds.append(prediction.std)
        return Mixture(np.array(means), np.array(stds))

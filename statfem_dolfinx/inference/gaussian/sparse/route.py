"""The sparse route: one sparse system for the fields, with a dense border for the rest."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from statfem_dolfinx.errors import Degenerate, InputError
from statfem_dolfinx.inference.gaussian.chaos_evidence import Shrinkage
from statfem_dolfinx.inference.gaussian.conditioned import Border, Conditioned
from statfem_dolfinx.inference.gaussian.route import Evidence, Residuals, Route
from statfem_dolfinx.inference.gaussian.sparse.system import sparse_system
from statfem_dolfinx.inference.model.discrete import Model, SeenChaos
from statfem_dolfinx.linalg.factor import Analysis
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.observations.channels import rows_of
from statfem_dolfinx.observations.repeats import LOG_2PI, Pooled, grouped
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.laws import Law, Product, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks, Markov, StandardNormal
from statfem_dolfinx.runtime import Last


@dataclass(frozen=True, eq=False)
class _Readings:
    """Rows y = G z + Tβ + e with independent e, that stand for all the readings."""

    law: Product
    observe: LinearMap
    trend: Array
    residual: Array
    variance: Array
    log_scatter: float = 0.0


class SparseRoute(Route):
    """For Markov fields and Constants, and any number of channels."""

    name = "sparse"
    scales_are_cheap = False

    def __init__(self, model: Model):
        super().__init__(model)
        self._analyses = defaultdict[int | None, Analysis](Analysis)
        self._last = Last[_System]()

    def variances(self, part: Single, values: Values) -> Array:
        model = self.model
        is_prior = part in model.prior_law.parts
        observe = model.prior_observed if is_prior else model.discrepancy_observed
        draws = part.at(values).distribution.draw(RandomStream(0, range(8)))
        return (observe.layout.gather(observe.forward({part.source: draws}, 8)) ** 2).mean(axis=1)

    def evidence(self, values: Values) -> Evidence:
        model = self.model
        readings = self._grouped(values) if model.varies else self._pooled(values)
        system = self._last.get(
            # New values at the same sensors, with the same noise, need no new factorisation.
            (dict(values), model.channels.noise(values).tobytes(), model.varies and readings),
            lambda: _System(readings, model, self._analyses[None]),
        )
        fresh = model.discrepancy_law.at(values) if model.varies else Product([])
        misfit = model.comm.bcast(system.misfit(readings.residual[:, None]))
        freedom = len(readings.residual) - readings.trend.shape[1]
        known = readings.log_scatter - 0.5 * (misfit + freedom * LOG_2PI)

        def residuals() -> Residuals | None:
            if model.varies:
                return None
            weights = system.times_precision(readings.residual[:, None])[:, 0]
            means = readings.residual + model.rho_at_sensors(values) * model.prior_at_sensors
            return Residuals(means, weights, readings.variance, system.times_precision)

        return Evidence(
            lambda: model.comm.bcast(known - 0.5 * system.logdet),
            misfit,
            freedom,
            residuals,
            lambda: Product([_SparseLaw(readings, system), fresh]),
            lambda: system.shrinkage(model.chaos, readings.residual),
        )

    def _pooled(self, values: Values) -> _Readings:
        model, pooled = self.model, Pooled(self.model.channels, values)
        return _Readings(
            Product([model.prior_law, model.discrepancy_law]).at(values),
            model.scaled_prior_observed(values) + model.discrepancy_observed,
            model.trend_at_sensors,
            pooled.mean - model.rho_at_sensors(values) * model.prior_at_sensors,
            pooled.variance,
            pooled.log_scatter,
        )

    def _grouped(self, values: Values) -> _Readings:
        """Each group's mean, with the mean of its discrepancies as a source of its own."""
        model, groups = self.model, grouped(self.model.channels, values)
        rows = np.concatenate([group.channels for group in groups])
        member = np.repeat(np.arange(len(groups)), [len(group.channels) for group in groups])
        pick = rows_of(model.channels.layout, rows)
        H = pick @ model.channels.matrix
        laws: list[Law] = [model.prior_law.at(values)]
        observe, log_scatter = model.scaled_prior_observed(values).then(pick), 0.0
        for index, group in enumerate(groups):
            copies = {
                part.source: copy.copy(part.source) for part in singles(model.discrepancy_law)
            }
            laws += [Single(source, values) for source in copies.values()]
            share = (member == index)[H.rows.mine] / math.sqrt(group.count)
            observe += model.discrepancy.renamed(dict(copies.items())).then(H.scaled(left=share))
            if group.count > 1:
                alone = _Readings(
                    model.discrepancy_law.at(values),
                    model.discrepancy_observed.then(rows_of(model.channels.layout, group.channels)),
                    np.empty((len(group.channels), 0)),
                    np.zeros(len(group.channels)),
                    group.variance,
                )
                own = _System(alone, model, self._analyses[index])
                log_scatter += group.log_scatter(own.logdet, own.misfit(group.scatter))
        expected = model.rho_at_sensors(values) * model.prior_at_sensors
        return _Readings(
            Product(laws),
            observe,
            model.trend_at_sensors[rows],
            np.concatenate([group.mean for group in groups]) - expected[rows],
            np.concatenate([group.variance / group.count for group in groups]),
            log_scatter,
        )


def singles(law: Product) -> Sequence[Single]:
    """The parts of a law, which the sparse route must be able to take."""
    parts = [part for part in law.parts if isinstance(part, Single) and part.source.is_sparse]
    if len(parts) < len(law.parts):
        raise InputError(
            "method='sparse' needs a prior and a discrepancy made of Matern fields and Constants, "
            "not yet conditioned. Use method='sensor'."
        )
    return parts


class _System:
    """The sparse system with its border eliminated."""

    def __init__(self, readings: _Readings, model: Model, analysis: Analysis):
        observe = readings.observe
        parts = singles(readings.law)
        fields = [part for part in parts if isinstance(part.distribution, Markov)]
        dimension = model.space.cells.tdim
        self.held = sparse_system(fields, observe, readings.variance, dimension, analysis)

        # The border holds the Constants, divided by their scales, and then the trend.
        few = [part for part in parts if isinstance(part.distribution, StandardNormal)]
        at_sensors = np.hstack([*(observe.columns_of(x.source) for x in few), readings.trend])
        flat = readings.trend.shape[1]
        scales = np.concatenate(
            [*(np.full(part.source.layout.size, part.scale) for part in few), np.ones(flat)]
        )
        self._prior_precision = (np.arange(len(scales)) < len(scales) - flat).astype(float)
        columns = at_sensors * scales
        self._scales = scales[:, None]
        self._weighted = self.held.solve(columns)[1]
        precision = columns.T @ self._weighted + np.diag(self._prior_precision)
        try:
            upper = scipy.linalg.cholesky(model.comm.bcast(precision))
        except np.linalg.LinAlgError:
            raise Degenerate(
                "The noise is too small for method='sparse' to tell the trend and the Constants "
                "apart. Give a larger noise, or use method='sensor'."
            ) from None
        self._root = scipy.linalg.solve_triangular(upper, np.eye(len(upper)))
        variables = (*(part.source for part in few), *([model.trend_variable] if flat else []))
        self.border = Border(variables, at_sensors, self._scales * self._root)
        self._border_logdet = 2 * float(np.log(upper.diagonal()).sum())
        self._last = Last[tuple[Array, Array]]()

    @property
    def logdet(self) -> float:
        return self.held.logdet + self._border_logdet

    def solve(self, residuals: Array) -> tuple[Array, Array]:
        """`held.solve`, remembered for one column: the evidence and the mean need the same."""
        if residuals.shape[1] != 1:
            return self.held.solve(residuals)
        return self._last.get(residuals.tobytes(), lambda: self.held.solve(residuals))

    def border_mean(self, residuals: Array) -> Array:
        return self._scales * self._standard_mean(residuals)

    def _standard_mean(self, residuals: Array) -> Array:
        return self._root @ (self._root.T @ (self._weighted.T @ residuals))

    def shrinkage(self, chaos: SeenChaos | None, residual: Array) -> Shrinkage:
        """What the readings say of a chaos in the border."""
        assert chaos is not None
        before = self.border.variables[: self.border.variables.index(chaos.source)]
        start = sum(variable.layout.size for variable in before)
        rows = slice(start, start + chaos.source.layout.size)
        axes, roots, _ = np.linalg.svd(self.border.root[rows], full_matrices=False)
        seen = 1 - roots**2 > 1e-13
        means = axes.T[seen] @ self.border_mean(residual[:, None])[rows, 0]
        return Shrinkage(axes.T[seen], roots[seen] ** 2, means / np.sqrt(1 - roots[seen] ** 2))

    def times_precision(self, residuals: Array) -> Array:
        """S⁻¹ times columns, with the border integrated out."""
        return self.solve(residuals - self.border.at_sensors @ self.border_mean(residuals))[1]

    def misfit(self, residuals: Array) -> float:
        """The sum over the columns of rᵀ S⁻¹ r, with the border integrated out."""
        coefficients = self._standard_mean(residuals)
        rest = residuals - self.border.at_sensors @ (self._scales * coefficients)
        penalty = self._prior_precision @ coefficients**2
        return float(np.vdot(rest, self.solve(rest)[1]) + penalty.sum())


class _SparseLaw(Conditioned):
    def __init__(self, readings: _Readings, system: _System):
        super().__init__(readings.law, readings.observe, readings.residual, system.border)
        self._system, self._variance = system, readings.variance

    def _border_mean(self, residuals: Array) -> Array:
        return self._system.border_mean(residuals)

    def _held_gain(self, residuals: Array) -> Blocks:
        return self._system.held.sources(self._system.solve(residuals)[0])

    def _held_covariance(self, loads: Blocks) -> Blocks:
        return self._system.held.covariance(loads)

    def _held_variance(self, output: LinearMap) -> Array:
        return self._system.held.variance(output)

    def _draw_errors(self, stream: RandomStream) -> Array:
        return np.sqrt(self._variance)[:, None] * stream.normal(np.arange(len(self._variance)))

"""The sparse system of the fields, with a dense border for the few variables that reach everywhere.

Constants, modes and trends would fill the sparse matrix. With S the covariance of the rows while
they are held at zero and B their effect on the rows, their posterior precision is Bᵀ S⁻¹ B plus
their prior's, which is the identity, or zero for a trend. Everything here is collective.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from statfem_dolfinx.errors import Degenerate, InputError
from statfem_dolfinx.inference.gaussian.sparse.held import FactorSeries
from statfem_dolfinx.inference.gaussian.sparse.rows import IndependentRows
from statfem_dolfinx.inference.gaussian.sparse.system import held_system
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.random.correction import Shrinkage
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.sources import Blocks, Markov, StandardNormal, Variable
from statfem_dolfinx.runtime import Last


def singles(law: Product) -> Sequence[Single]:
    """Return the parts of a law, or refuse a law that the sparse route cannot take."""
    parts = [part for part in law.parts if isinstance(part, Single) and part.source.is_sparse]
    if len(parts) < len(law.parts):
        raise InputError(
            "method='sparse' needs a prior and a discrepancy made of Matern fields and Constants, "
            "not yet conditioned. Use method='sensor'."
        )
    return parts


class BorderedSystem:
    """The factorised system of some rows, with its border eliminated.

    Attributes:
        held: The system of the fields, with the border held at zero.
        variables: The border's variables, in the order of its arrays.
        at_sensors: B, shape (rows, border).
        root: A root of the border's posterior covariance.
    """

    def __init__(self, rows: IndependentRows, model: DiscreteModel, series: FactorSeries):
        parts, flat = singles(rows.law), rows.trend.shape[1]
        fields = [part for part in parts if isinstance(part.distribution, Markov)]
        self.held = held_system(fields, rows.observe, rows.variance, model.space.cells.tdim, series)

        # The border is solved for with each Constant divided by its scale.
        few = [part for part in parts if isinstance(part.distribution, StandardNormal)]
        self.variables = (*(part.source for part in few), *([model.trend.variable] if flat else []))
        self.at_sensors = np.hstack([*(rows.observe.columns_of(x.source) for x in few), rows.trend])
        scales = np.concatenate(
            [*(np.full(part.source.layout.size, part.scale) for part in few), np.ones(flat)]
        )
        self._prior_precision = (np.arange(len(scales)) < len(scales) - flat).astype(float)
        self._scales, columns = scales[:, None], self.at_sensors * scales
        self._weighted = self.held.solve(columns)[1]
        precision = columns.T @ self._weighted + np.diag(self._prior_precision)
        try:
            upper = scipy.linalg.cholesky(model.comm.bcast(precision))
        except np.linalg.LinAlgError:
            raise Degenerate(
                "The noise is too small for method='sparse' to tell the trend and the Constants "
                "apart. Give a larger noise, or use method='sensor'."
            ) from None
        self._standard_root = scipy.linalg.solve_triangular(upper, np.eye(len(upper)))
        self.root = self._scales * self._standard_root
        self._border_logdet = 2 * float(np.log(upper.diagonal()).sum())
        self._last = Last[tuple[Array, Array]]()

    @property
    def logdet(self) -> float:
        """The log determinant of the rows' covariance, with the trend integrated out."""
        return self.held.logdet + self._border_logdet

    def _solve(self, residuals: Array) -> tuple[Array, Array]:
        """Call `held.solve`, and remember one column: the evidence and the mean need the same."""
        if residuals.shape[1] != 1:
            return self.held.solve(residuals)
        return self._last.get(residuals.tobytes(), lambda: self.held.solve(residuals))

    def _standard_mean(self, residuals: Array) -> Array:
        return self._standard_root @ (self._standard_root.T @ (self._weighted.T @ residuals))

    def border_mean(self, residuals: Array) -> Array:
        """Return the border's mean for each column of residuals, without communicating."""
        return self._scales * self._standard_mean(residuals)

    def change(self, residuals: Array, border: Array) -> Blocks:
        """Return the mean of all variables for columns of residuals, given the border's values."""
        fields = self.held.sources(self._solve(residuals - self.at_sensors @ border)[0])
        return fields | {x: border[self._rows_of(x)][x.layout.mine] for x in self.variables}

    def _rows_of(self, variable: Variable) -> slice:
        start = sum(x.layout.size for x in self.variables[: self.variables.index(variable)])
        return slice(start, start + variable.layout.size)

    def shrinkage(self, variable: Variable, residual: Array) -> Shrinkage:
        """Return what the rows say of one variable in the border, without communicating."""
        rows = self._rows_of(variable)
        axes, roots, _ = np.linalg.svd(self.root[rows], full_matrices=False)
        seen = 1 - roots**2 > 1e-13
        means = axes.T[seen] @ self.border_mean(residual[:, None])[rows, 0]
        return Shrinkage(axes.T[seen], roots[seen] ** 2, means / np.sqrt(1 - roots[seen] ** 2))

    def times_precision(self, residuals: Array) -> Array:
        """Return P times columns, with the border integrated out."""
        return self._solve(residuals - self.at_sensors @ self.border_mean(residuals))[1]

    def misfit(self, residuals: Array) -> float:
        """Return the sum of rᵀ P r over the columns."""
        coefficients = self._standard_mean(residuals)
        rest = residuals - self.at_sensors @ (self._scales * coefficients)
        penalty = self._prior_precision @ coefficients**2
        return float(np.vdot(rest, self._solve(rest)[1]) + penalty.sum())

    def rescaled(self, residuals: Array, count: int) -> Callable[[float], float]:
        """Prepare to multiply S by c², while the border's prior stays as it is.

        Returns:
            The change of `misfit` plus `count` times `logdet`, as a function of log c that does not
            communicate.
        """
        coefficients, root = self._standard_mean(residuals), self._standard_root
        pull = self._prior_precision[:, None] * coefficients
        of_rows = self.misfit(residuals) - float(np.vdot(pull, coefficients))
        # Along these axes the border's precision is one, of which the rows give these shares.
        of_prior, axes = np.linalg.eigh(root.T @ (self._prior_precision[:, None] * root))
        of_prior = np.clip(of_prior, 0.0, 1.0)
        squares = ((axes.T @ root.T @ pull) ** 2).sum(axis=1)

        def change(log: float) -> float:
            growth = math.expm1(-2 * log)
            precisions = (1 - of_prior) * math.exp(-2 * log) + of_prior
            misfit = growth * of_rows - growth**2 * (squares / precisions).sum()
            return float(misfit + count * (2 * len(residuals) * log + np.log(precisions).sum()))

        return change

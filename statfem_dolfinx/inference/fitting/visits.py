"""The log posterior and its derivatives at a point, for as few factorisations as can be.

A visit factorises once. Solves then give the average information, and the gradient with an estimate
of its trace (see `sparse.local`). The exact gradient takes a forward difference for each number,
from which the Hessian removes the leading error. A scale that the noise and all fields share is
maximised over exactly, and takes no difference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from statfem_dolfinx.errors import Degenerate
from statfem_dolfinx.inference.fitting.objective import NEGLIGIBLE, Objective
from statfem_dolfinx.inference.fitting.trust_region import definite
from statfem_dolfinx.inference.gaussian.robust import RobustConditioning
from statfem_dolfinx.inference.gaussian.sparse.local import LocalEvidence, common_scales
from statfem_dolfinx.inference.gaussian.sparse.route import SparseConditioning
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Values

# The step of a forward difference, in standard errors of the estimate but at most in coordinates.
_DIFFERENCE = 3e-3
# In coordinates, the step by which covariances and priors are differentiated.
_NEARBY = 1e-3


@dataclass(frozen=True)
class Visit:
    """A point with its log posterior, which is minus infinity if the system is singular.

    Attributes:
        local: The evidence around the point that was factorised.
        shift: How far along the common scale `point` lies from that one.
        along: The log posterior at a further distance along the common scale.
    """

    point: Array
    log_posterior: float
    local: LocalEvidence | None = None
    shift: float = 0.0
    along: Callable[[float], float] | None = None

    def gain_over(self, other: "Visit") -> float:
        """Return by how much the log posterior is higher than at another point."""
        return self.log_posterior - other.log_posterior


class Visitor:
    """Evaluates and differentiates an objective on the sparse route. Everything is collective.

    Args:
        model: The model.
        objective: The log posterior over all free numbers.
        shapes: Any values of the free shape parameters.
    """

    def __init__(self, model: DiscreteModel, objective: Objective, shapes: Values):
        self._objective, self._comm = objective, model.comm
        self._low, self._high = objective.low, objective.high
        scales = common_scales(model, {x.free: x.typical for x in objective.axes} | dict(shapes))
        is_logarithmic = all(axis.low > 0 for axis in objective.axes if axis.free in scales)
        self._common = np.array(
            [float(is_logarithmic and x.free in scales) for x in objective.axes]
        )

    def visit(self, point: Array, *, rescale: bool = True) -> Visit:
        """Factorise at a point, and move on to the best common scale unless told not to."""
        objective, common = self._objective, self._common
        log_posterior, conditioning = objective.evaluate(point)
        if log_posterior == -math.inf:
            return Visit(point, log_posterior)
        assert isinstance(conditioning, SparseConditioning | RobustConditioning)
        if not common.any():
            return Visit(point, log_posterior, conditioning.local)
        gain, log_evidence = conditioning.local.rescaled(), conditioning.log_evidence

        def at(shift: float) -> float:
            return log_evidence + gain(shift) + objective.log_prior(point + shift * common)

        shift = 0.0
        if rescale:
            ends = (self._low - point)[common > 0].max(), (self._high - point)[common > 0].min()
            best = scipy.optimize.minimize_scalar(
                lambda x: -at(x), bounds=ends, method="bounded", options={"xatol": 1e-8}
            )
            shift = max((*ends, best.x, 0.0), key=at)
        shift, log_posterior = self._comm.bcast((shift, at(shift)))
        moved = self.inside(point + shift * common)
        return Visit(moved, log_posterior, conditioning.local, shift, lambda x: at(shift + x))

    def inside(self, point: Array) -> Array:
        """Put onto its bound each coordinate that is beyond it, or short of it by round-off."""
        point = np.where(point < self._low + 1e-12, self._low, point)
        return np.where(point > self._high - 1e-12, self._high, point)

    def estimates(self, here: Visit, probes: int) -> tuple[Array, Array | None]:
        """Return an estimate of the gradient, and the information unless the system is singular.

        The information includes the priors' curvature, and is made positive definite.
        """
        objective, failure = self._objective, (np.zeros(len(here.point)), None)
        if here.local is None:
            return failure
        origin = here.point - here.shift * self._common
        sizes = self._inwards(origin, _NEARBY)
        # Backwards: the scales come last, and can reuse the factors at this point's lengths.
        nearby = [objective.values(origin + step) for step in np.diag(sizes)[::-1]]
        try:
            of_misfit, of_logdet, information = map(np.flip, here.local.derivatives(nearby, probes))
        except Degenerate:
            return failure
        shrinkage = math.exp(-2 * here.shift)  # of the misfit, from the origin to the point
        gradient = (shrinkage * of_misfit + of_logdet) / sizes
        information = shrinkage * information / np.outer(sizes, sizes)

        sizes = self._inwards(here.point, _NEARBY)
        logs = [[objective.log_prior(here.point + k * x) for x in np.diag(sizes)] for k in range(3)]
        gradient += np.diff(logs, axis=0)[0] / sizes
        information += np.diag(np.maximum(-np.diff(logs, 2, axis=0)[0] / sizes**2, 0.0))
        gradient, information = self._comm.bcast((gradient, information))
        if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
            return failure
        return gradient, self._comm.bcast(definite(information, NEGLIGIBLE))

    def gradient(self, here: Visit, hessian: Array) -> Array | None:
        """Return the gradient from forward differences, or `None` if a system is singular."""
        steps, along = self._differences(here, hessian)
        logs = [] if along is None else [along]
        logs += [self._objective.evaluate(here.point + x)[0] for x in steps[len(logs) :]]
        rises = np.array(logs) - here.log_posterior + 0.5 * ((steps @ hessian) * steps).sum(1)
        return self._comm.bcast(np.linalg.solve(steps, rises) if np.isfinite(rises).all() else None)

    def _inwards(self, point: Array, size: float) -> Array:
        """Return a step along each axis, away from its nearer bound, that can be taken twice."""
        sizes = np.minimum(size, (self._high - self._low) / 4)
        return np.where(self._high - point < point - self._low, -sizes, sizes)

    def _differences(self, here: Visit, hessian: Array) -> tuple[Array, float | None]:
        """Return the steps of the forward differences as rows, and the first's value if known.

        The steps are conjugate. Along the axes, the errors of the differences would be magnified
        on a ridge, such as that of σ and the length. A number beside its bound moves alone.
        """
        point, unit = here.point, np.eye(len(here.point))
        inner = np.minimum(point - self._low, self._high - point) > _DIFFERENCE
        metric = hessian * np.maximum(np.outer(inner, inner), unit) + unit
        basis = (unit * self._inwards(point, _DIFFERENCE) / _DIFFERENCE)[::-1]
        along = here.along if inner[self._common > 0].all() else None
        if along is not None:
            replaced = self._common[::-1].argmax()
            basis = np.vstack([self._common, np.delete(basis, replaced, axis=0)])
        root = np.linalg.cholesky(basis @ metric @ basis.T)
        steps = _DIFFERENCE * scipy.linalg.solve_triangular(root, basis, lower=True)
        steps = np.clip(steps, self._low - point, self._high - point)
        return self._comm.bcast((steps, None if along is None else along(steps[0].max())))

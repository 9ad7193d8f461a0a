"""Covariances that are given point by point."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln, k1, kve

from statfem_dolfinx.covariances.base import ComponentArgument, Covariance, PerComponent
from statfem_dolfinx.covariances.kernels.distribution import Correlation, KernelField
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.runtime import Last
from statfem_dolfinx.spaces.space import Space


class Kernel(Covariance):
    """A covariance σ² k(x/length, y/length) of your own, taken at the nodes.

    Distances are those of the surrounding space, also on a surface, and the boundary has no
    effect. The matrix is never stored, but a product with it takes time nodes², unless the kernel
    is smooth enough to have a low rank, or is built in and on a regular grid. On a large mesh
    prefer `Matern`.

    Args:
        function: k(x, y), symmetric and positive semidefinite. x and y have the coordinates on
            their last axis and broadcast over the others, as in
            `np.exp(-np.abs(x - y).sum(axis=-1))`.
        sigma: A number, `Free()`, a UFL expression, or one of them for each component.
        length: A number, `Free()`, or one of them for each component.
    """

    def __init__(
        self, function: Callable[[Array, Array], Array], sigma: Any = 1.0, length: Any = 1.0
    ):
        if not callable(function):
            raise InputError("A Kernel needs a function k(x, y) of two arrays of points.")
        self._function = function
        self._take(sigma, length)

    def _take(self, sigma: Any, length: Any) -> None:
        self.sigma, self.length = sigma, length
        self._sigma = PerComponent(sigma, "sigma", zero=True, varying=True)
        self._shape = [PerComponent(length, "length")]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, (self._sigma, *self._shape)))})"

    def _correlation(self, *shape: float) -> Correlation:
        """The kernel at unit length, for values of any shape parameters after the length."""
        return Correlation(self._function, lambda x, y: self._function(x[:, None], y[None]))

    def discretise(self, space: Space, name: str) -> LinearMap:
        arguments = [x.spread(space, name) for x in (self._sigma, *self._shape)]
        total, shared = LinearMap(space.layout), Last[KernelField]()
        for component, (sigma, *shape) in enumerate(zip(*arguments, strict=True)):
            carrier = space.carrier(component, continuous=False)
            part = LinearMap.of(_KernelSource(self, carrier, sigma, shape, shared))
            total += sigma.placed(part, carrier, space, component)
        return total


class SquaredExponential(Kernel):
    """The covariance σ² exp(−r²/(2 length²)): Matérn's as ν grows. See `Kernel`."""

    def __init__(self, sigma: Any, length: Any):
        self._take(sigma, length)

    def _correlation(self, *shape: float) -> Correlation:
        return _radial(lambda r: np.exp(-0.5 * r * r))


class MaternKernel(Kernel):
    """The Matérn covariance with κ = √(2ν)/length, in closed form. See `Kernel`."""

    def __init__(self, sigma: Any, length: Any, nu: Any):
        self._take(sigma, length)
        self.nu = nu
        self._shape.append(PerComponent(nu, "nu"))

    def _correlation(self, *shape: float) -> Correlation:
        return _radial(partial(_matern, shape[0]))


def _radial(profile: Callable[[Array], Array]) -> Correlation:
    return Correlation(
        lambda x, y: profile(np.linalg.norm(x - y, axis=-1)),
        lambda x, y: profile(cdist(x, y)),
        is_radial=True,
    )


def _matern(nu: float, distance: Array) -> Array:
    r = math.sqrt(2 * nu) * distance
    if nu in (0.5, 1.5, 2.5):
        return np.exp(-r) * (1 + r * ((nu > 1) + (nu > 2) * r / 3) if nu > 1 else 1.0)
    with np.errstate(all="ignore"):
        if nu == 1:
            values = r * k1(r)
        else:
            values = np.exp(
                (1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(r) - r + np.log(kve(nu, r))
            )
    # The Bessel function overflows only where the series' first terms are enough.
    return np.where(np.isfinite(values), values, 1 - r * r / (4 * max(nu - 1, 1)))


class _KernelSource(Source):
    is_sparse = False

    def __init__(
        self,
        kernel: Kernel,
        space: Space,
        sigma: ComponentArgument,
        shape: list[ComponentArgument],
        shared: Last[KernelField],
    ):
        length, *others = shape
        parameters = (length.parameter("length"), *(x.parameter("smoothness") for x in others))
        super().__init__(space.layout, sigma.scale, parameters)
        self._kernel, self._space, self._shared = kernel, space, shared

    def distribution(self, values: Values) -> KernelField:
        length, *others = (parameter.value(values) for parameter in self.shape)
        return self._shared.get(
            (self.layout, length, *others),
            lambda: KernelField(self._space, self._kernel._correlation(*others), length),
        )

    def length_range(self, values: Values) -> tuple[float, float]:
        cells = self._space.cells
        radius = cells.comm.allreduce(float(cells.balls[1].sum())) / cells.comm.allreduce(
            cells.count
        )
        return radius / max(self._space.degree, 1), cells.diameter

    def review(self, values: Values) -> None:
        self.distribution(values).check()

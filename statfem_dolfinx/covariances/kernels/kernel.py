"""Covariances σ(x) σ(y) k(x/length, y/length), taken at the nodes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from statfem_dolfinx.covariances.arguments import (
    PerComponent,
    checked_sigma,
    copied,
    nodal_length_range,
    shown,
    typical_value,
)
from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.covariances.kernels import correlations
from statfem_dolfinx.covariances.kernels.correlations import Correlation
from statfem_dolfinx.covariances.kernels.distribution import KernelField
from statfem_dolfinx.covariances.varying import placed
from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Parameter, Values
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.runtime import Last
from statfem_dolfinx.spaces.space import Space

type CorrelationFamily = Callable[..., Correlation]
"""Gives the kernel at unit length for the values of any hyperparameters after the length."""


class Kernel(Covariance):
    """A covariance σ² k(x/length, y/length) of your own, taken at the nodes.

    Distances are those of the surrounding space, also on a surface, and the boundary has no
    effect. The matrix is never stored, but a product with it takes time nodes², unless the kernel
    is smooth enough to have a low rank, or is built in and on a regular grid. On a large mesh
    prefer `Matern`.

    Args:
        function: k(x, y), symmetric and positive semidefinite. x and y have the coordinates on
            their last axis and broadcast over the others, as in
            `np.exp(-np.abs(x - y).sum(axis=-1))`. It is called whenever the field is used, so it
            must keep giving the same values.
        sigma: A number, `Free()`, a UFL expression, or a list with one of them for each component.
        length: A number, `Free()`, or a list with one of them for each component.

    Example:
        Brownian motion has the variance x.

        >>> from mpi4py import MPI
        >>> import numpy as np
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("Lagrange", 1))
        >>> brownian = sf.Kernel(lambda x, y: np.minimum(x, y)[..., 0])
        >>> sf.random_field(V, brownian).at([0.25, 1.0]).std.round(3)
        array([0.5, 1. ])
    """

    __slots__ = ("function", "length", "sigma")

    def __init__(
        self, function: Callable[[Array, Array], Array], sigma: Any = 1.0, length: Any = 1.0
    ):
        self.function, self.sigma, self.length = function, copied(sigma), copied(length)
        self._checked()

    def __repr__(self) -> str:
        function = getattr(self.function, "__name__", self.function)
        return f"{type(self).__name__}({function}, {shown(self.sigma)}, {shown(self.length)})"

    def _checked(self) -> list[PerComponent]:
        """Check the attributes as they are now, and return σ, the length and any other numbers."""
        if not callable(self.function):
            raise InputError("A Kernel needs a function k(x, y) of two arrays of points.")
        return [checked_sigma(self.sigma), PerComponent(self.length, "length")]

    def _family(self, space: Space, length: Parameter) -> CorrelationFamily:
        # The first nodes are neighbours, which show a short kernel. The others show a long one.
        points = space.points[:, : space.cells.gdim]
        probes = np.vstack([points[:8], points[:: len(points) // 8 + 1]])
        with failing_together(space.comm):
            correlation = correlations.watched(self.function, probes / typical_value(length, space))
        return lambda: correlation

    def discretise(self, space: Space, name: str) -> LinearMap:
        arguments = [x.spread(space, name) for x in self._checked()]
        total, shared = LinearMap(space.layout), Last[KernelField]()
        for component, (sigma, length, *others) in enumerate(zip(*arguments, strict=True)):
            carrier = space.carrier(component, continuous=False)
            shape = (length.parameter("length"), *(x.parameter("smoothness") for x in others))
            family = self._family(carrier, shape[0])
            part = LinearMap.of(_KernelSource(family, carrier, sigma.scale, shape, shared))
            total += placed(part, sigma, carrier, space, component)
        return total


class _BuiltInKernel(Kernel):
    """A kernel with a formula of its own in the place of a user's function."""

    __slots__ = ()

    def _checked(self) -> list[PerComponent]:
        if hasattr(self, "function"):
            raise InputError(f"{type(self).__name__} takes no function. Use Kernel(function, ...).")
        return [checked_sigma(self.sigma), PerComponent(self.length, "length")]


class SquaredExponential(_BuiltInKernel):
    """The covariance σ² exp(−r²/(2 length²)), which is Matérn's limit as ν grows.

    See `Kernel` for the arguments and the cost.
    """

    __slots__ = ()

    def __init__(self, sigma: Any, length: Any):
        self.sigma, self.length = copied(sigma), copied(length)
        self._checked()

    def __repr__(self) -> str:
        return f"SquaredExponential({shown(self.sigma)}, {shown(self.length)})"

    def _family(self, space: Space, length: Parameter) -> CorrelationFamily:
        return correlations.squared_exponential


class MaternKernel(_BuiltInKernel):
    """The Matérn covariance with κ = √(2ν)/length, in closed form.

    `nu` is the smoothness: a positive number, `Free()`, or a list with one for each component.
    See `Kernel` for the other arguments and the cost.
    """

    __slots__ = ("nu",)

    def __init__(self, sigma: Any, length: Any, nu: Any):
        self.sigma, self.length, self.nu = copied(sigma), copied(length), copied(nu)
        self._checked()

    def __repr__(self) -> str:
        return f"MaternKernel({shown(self.sigma)}, {shown(self.length)}, {shown(self.nu)})"

    def _checked(self) -> list[PerComponent]:
        return [*super()._checked(), PerComponent(self.nu, "nu")]

    def _family(self, space: Space, length: Parameter) -> CorrelationFamily:
        return correlations.matern


class _KernelSource(Source):
    """One component. Components with equal hyperparameters share their distribution."""

    is_sparse = False

    def __init__(
        self,
        family: CorrelationFamily,
        space: Space,
        scale: Parameter | None,
        shape: tuple[Parameter, ...],
        shared: Last[KernelField],
    ):
        super().__init__(space.layout, scale, shape)
        self._family, self._space, self._shared = family, space, shared

    def distribution(self, values: Values) -> KernelField:
        length, *others = (parameter.value(values) for parameter in self.shape)
        return self._shared.get(
            (self.layout, length, *others),
            lambda: KernelField(self._space, self._family(*others), length),
        )

    def length_range(self, values: Values) -> tuple[float, float]:
        return nodal_length_range(self._space)

    def review(self, values: Values) -> None:
        self.distribution(values).check()

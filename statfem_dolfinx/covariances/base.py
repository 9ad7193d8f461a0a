"""The base class of all covariances, and the distribution of an uncertain Constant."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.covariances.arguments import (
    PerComponent,
    checked_sigma,
    copied,
    covariance_root,
    shown,
)
from statfem_dolfinx.covariances.custom.functions import functions_field
from statfem_dolfinx.covariances.custom.hook import checked_hook_number
from statfem_dolfinx.covariances.custom.precision import precision_field
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Number, checked_number
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.spaces.points import real_array
from statfem_dolfinx.spaces.space import Space


class Covariance:
    """The covariance of a random function, on whatever space it is given.

    To write your own, subclass it, call `super().__init__` with σ and your other numbers, and
    override either `precision` or `functions`. It then serves wherever `Matern` does. Each
    argument becomes an attribute, which is read when a field is made.

    Args:
        sigma: The factor σ on the standard deviation: a number, `Free()` or a UFL expression.
        numbers: Numbers or `Free()`s, which your method receives by name as floats. A `Free`
            one is positive. If its name contains "length", `fit` looks for it between the mesh's
            spacing and its size. Otherwise it looks around 1, so give a start if it has units.

    Example:
        On a line, this precision gives the covariance σ² exp(−r/length).

        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> class Exponential(sf.Covariance):
        ...     def __init__(self, sigma, length):
        ...         super().__init__(sigma, length=length)
        ...
        ...     def precision(self, V, length):
        ...         u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        ...         inside = ufl.inner(u, v) / length + length * ufl.inner(u.dx(0), v.dx(0))
        ...         return 0.5 * inside * ufl.dx + 0.5 * ufl.inner(u, v) * ufl.ds
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 100), ("Lagrange", 1))
        >>> sf.random_field(V, Exponential(2.0, 0.5)).at([0.0, 0.5]).cov.round(2)
        array([[4.  , 1.47],
               [1.47, 4.  ]])
    """

    # With slots, a built-in covariance refuses an attribute that it would never read.
    __slots__ = ("__weakref__", "_names")

    def __init__(self, sigma: Any = 1.0, **numbers: Any):
        _overridden_hook(type(self))
        checked_sigma(sigma)
        for name, number in numbers.items():
            if name in ("V", "_names") or callable(getattr(type(self), name, None)):
                raise InputError(f"The name {name} is taken. Give that number another name.")
            checked_hook_number(number, name)
        self._names = tuple(numbers)
        for name, number in {"sigma": sigma, **numbers}.items():
            setattr(self, name, copied(number))

    def __init_subclass__(cls, **options: Any):
        super().__init_subclass__(**options)
        if cls.discretise is not Covariance.discretise and (hooks := _hooks_of(cls)):
            raise InputError(
                f"{cls.__name__} extends a built-in covariance, which would never call its "
                f"{hooks[0]} method. Subclass Covariance itself."
            )

    def __repr__(self) -> str:
        names = ("sigma", *self._names) if hasattr(self, "_names") else ()
        numbers = ", ".join(f"{name}={shown(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({numbers})"

    def precision(self, V: fem.FunctionSpace, **numbers: float) -> ufl.Form:
        """Override this for a Markov field, whose covariance is σ² Q⁻¹ with a sparse Q.

        Each component of a vector is an independent field. σ and the numbers may be lists with
        one entry for each component.

        Args:
            V: A scalar, continuous Lagrange space on the field's mesh. The field is interpolated
                from it if its own space is another.
            numbers: The values of those that `__init__` was given.

        Returns:
            The symmetric, positive definite bilinear form on V whose matrix is Q.
        """
        raise NotImplementedError(f"{type(self).__name__} is not given by a precision form.")

    def functions(self, V: fem.FunctionSpace, **numbers: float) -> Iterable[Any]:
        """Override this for the covariance σ² Σ φ(x) φ(y)ᵀ of a few functions φ.

        They need not be orthogonal. A vector φ correlates the components. If one of the numbers
        other than σ is `Free`, conditioning takes the sensor route.

        Args:
            V: The field's own space.
            numbers: The values of those that `__init__` was given.

        Returns:
            The φ, each with the shape of V's values. Each is a `Function`, a UFL expression, or
            a function of x with shape (3, n), as for `Function.interpolate`.
        """
        raise NotImplementedError(f"{type(self).__name__} is not given by a list of functions.")

    def discretise(self, space: Space, name: str) -> LinearMap:
        """Make a field of zero mean on a space. This is internal, and it is collective.

        Built-in covariances override it. Whatever it needs of the user's objects it reads now.

        Args:
            space: The field's space.
            name: The field's name. Its hyperparameters are called `name.sigma` and so on.

        Returns:
            The field's owned rows, as a linear map of new independent `Source`s.
        """
        hook = _overridden_hook(type(self))
        if not hasattr(self, "_names"):
            raise InputError(
                f"{type(self).__name__}.__init__ must call super().__init__(sigma, ...), with its "
                "other numbers as keywords."
            )
        sigma, *values = (getattr(self, key) for key in ("sigma", *self._names))
        numbers = list(map(checked_hook_number, values, self._names))
        build = precision_field if hook == "precision" else functions_field
        # `fit` calls the method again later. The copy keeps the attributes that it has now.
        return build(getattr(copy.copy(self), hook), checked_sigma(sigma), numbers, space, name)


def _hooks_of(kind: type) -> list[str]:
    hooks = ("precision", "functions")
    return [hook for hook in hooks if getattr(kind, hook) is not getattr(Covariance, hook)]


def _overridden_hook(kind: type) -> str:
    if len(hooks := _hooks_of(kind)) != 1:
        raise InputError(
            f"A subclass of Covariance overrides either precision(self, V, ...) or "
            f"functions(self, V, ...), and {kind.__name__} has {'both' if hooks else 'neither'}."
        )
    return hooks[0]


def checked_covariance(covariance: object, name: str) -> Covariance:
    """Return a covariance as it is, and refuse anything else in the name of the field."""
    if not isinstance(covariance, Covariance):
        raise InputError(
            f"{name} is a function, so it needs a covariance such as Matern(sigma, length), "
            f"not {covariance!r}."
        )
    return covariance


class Normal:
    """The distribution of an uncertain `Constant`, whose current value is the mean.

    Several Constants are correlated by declaring them together, as in
    `uncertain={(E, nu): Normal(cov=matrix)}`.

    Args:
        std: The standard deviation, as a number or `Free()`: one for all components, or a list
            with one for each. Components are independent.
        cov: In its place, a covariance matrix of numbers, shape (n, n), which may be singular. Its
            rows run through the Constants in turn, and through a tensor's components row by row.

    Example:
        >>> from mpi4py import MPI
        >>> import statfem_dolfinx as sf
        >>> sf.Normal(cov=[[4.0, -0.3], [-0.3, 0.09]])  # a correlation of -0.5
        Normal(cov=[[4.0, -0.3], [-0.3, 0.09]])
    """

    __slots__ = ("__weakref__", "cov", "std")

    def __init__(
        self, std: Number | Sequence[Number] | None = None, *, cov: ArrayLike | None = None
    ):
        self.std, self.cov = copied(std), None if cov is None else real_array(cov, "cov")
        if std is None and cov is None:
            raise InputError("Normal needs a standard deviation, or a matrix as cov=....")
        _ = self.entries if cov is None else self.root  # refuses a bad value here

    @property
    def entries(self) -> PerComponent:
        """The standard deviations as they are now, checked. This is internal."""
        return PerComponent(self.std, "std", zero=True)

    @property
    def root(self) -> Array:
        """A matrix R with R Rᵀ = `cov` as it is now, shape (n, rank). This is internal."""
        if self.std is not None or self.cov is None:
            raise InputError("Give Normal either std or cov, not both.")
        return covariance_root(self.cov)

    def __repr__(self) -> str:
        given = shown(self.std) if self.cov is None else f"cov={shown(self.cov)}"
        return f"Normal({given})"


def log_normal(mean: float, std: float) -> tuple[float, float]:
    """Convert the mean and standard deviation of a log-normal E to those of log E.

    Write the modulus as `ufl.exp(kappa)`, and give `kappa` the first result as its value and the
    second as its `sigma`.

    Returns:
        log(mean) − s²/2 and s, where s² = log(1 + std²/mean²).

    Example:
        >>> from mpi4py import MPI
        >>> import statfem_dolfinx as sf
        >>> [round(x, 4) for x in sf.log_normal(200.0, 40.0)]
        [5.2787, 0.198]
    """
    numbers = (checked_number(mean, "mean"), checked_number(std, "std", zero=True))
    if any(isinstance(x, Free) for x in numbers):
        raise InputError("log_normal needs numbers. Put a Free() in the covariance instead.")
    variance = math.log1p((std / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)

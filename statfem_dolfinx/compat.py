"""What differs between versions of DOLFINx, and every use of its private C++ objects.

In 0.11 a Dirichlet condition returns its value and its space as bare C++ objects. The
development version returns their Python wrappers. The functions here take either.
"""

import re
from typing import Any

from mpi4py import MPI  # noqa: F401  (MPI must start before PETSc)

import dolfinx
from dolfinx import fem

from statfem_dolfinx.errors import warn

_OLDEST, _NEWEST_TESTED = (0, 11), (0, 11)


def check_version() -> None:
    """Warn if the installed DOLFINx is later than any that this package was tested with.

    Raises:
        ImportError: If it is too old.
    """
    installed = dolfinx.__version__
    version = tuple(int(number) for number in re.findall(r"\d+", installed)[:2])
    oldest, newest = (".".join(map(str, x)) for x in (_OLDEST, _NEWEST_TESTED))
    if version < _OLDEST:
        raise ImportError(
            f"statfem_dolfinx needs DOLFINx {oldest} or later, but {installed} is installed. "
            "Upgrade it, or install statfem-dolfinx[fenicsx] in a new environment."
        )
    if version > _NEWEST_TESTED:
        warn(
            f"statfem_dolfinx is tested with DOLFINx {newest}, but {installed} is installed. "
            "Run its tests before you rely on the results.",
            UserWarning,
        )


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Return whether a Dirichlet condition is on a space or on one of its subspaces."""
    return _unwrapped(V).contains(_unwrapped(bc.function_space))


def takes_values_from(bc: fem.DirichletBC, coefficient: fem.Function | fem.Constant) -> bool:
    """Return whether a condition's value is a coefficient, or a view into it such as `g.sub(0)`."""
    return share_values(bc.g, coefficient)


def share_values(first: Any, second: Any) -> bool:
    """Return whether two Functions or Constants keep their values in the same memory.

    The answer is the same on all ranks. Comparing the arrays would not do on a rank that has no
    unknowns.
    """
    return _values_of(first) is _values_of(second)


def is_view(coefficient: Any) -> bool:
    """Return whether a coefficient is a view into a Function, as `g.sub(0)` is."""
    return isinstance(coefficient, fem.Function) and len(coefficient.function_space.component()) > 0


def identity_of(coefficient: Any) -> tuple[int, ...]:
    """Return what is equal only for one coefficient, though each `g.sub(0)` makes a new object."""
    if not is_view(coefficient):
        return (id(coefficient),)
    return id(_values_of(coefficient)), *map(int, coefficient.function_space.component())


def overlap(first: Any, second: Any) -> bool:
    """Return whether two coefficients share values, and are not views of different parts."""
    paths = (identity_of(x)[1:] for x in (first, second))
    return share_values(first, second) and all(i == j for i, j in zip(*paths, strict=False))


def _values_of(coefficient: Any) -> Any:
    return getattr(unwrapped := _unwrapped(coefficient), "x", unwrapped)


def _unwrapped(thing: Any) -> Any:
    return getattr(thing, "_cpp_object", thing)

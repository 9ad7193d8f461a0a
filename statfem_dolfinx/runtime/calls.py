"""Calls that do not fit a public function, refused with the call to write."""

import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import wraps
from typing import Any

from statfem_dolfinx.errors import InputError


class WrongCall(InputError, TypeError):
    """The arguments do not fit the function. Python's own error for that is a `TypeError`."""


def checked_call[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a public function so that a wrong keyword or count of arguments is explained."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        check_arguments(function, args, kwargs)
        return function(*args, **kwargs)

    return wrapper


def check_arguments(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    advice: Mapping[str, str] | None = None,
) -> None:
    """Refuse arguments that do not fit a function's signature.

    Args:
        function: The function.
        args: The positional arguments.
        kwargs: The keyword arguments.
        advice: A sentence for each keyword that other libraries have and this function has not.
    """
    signature, name = inspect.signature(function), function.__name__
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        cause = f"The arguments do not fit {name}: {error}."
        if unknown := [x for x in kwargs if x not in signature.parameters]:
            close = get_close_matches(unknown[0], signature.parameters, 1)
            hint = (advice or {}).get(unknown[0], f"Did you mean {close[0]}=?" if close else "")
            cause = f"{name} has no argument {unknown[0]!r}. {hint}".strip()
        raise WrongCall(f"{cause} Write the call as {_usage(name, signature)}") from None


def _usage(name: str, signature: inspect.Signature) -> str:
    """Return the shortest call, and after it the names of the optional arguments."""
    given = signature.parameters.values()
    needed = (x.name + "=..." * (x.kind is x.KEYWORD_ONLY) for x in given if x.default is x.empty)
    optional = ", ".join(f"{x.name}=" for x in given if x.default is not x.empty)
    return f"{name}({', '.join(needed)})" + (f", with any of {optional}." if optional else ".")

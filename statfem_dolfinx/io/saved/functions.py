"""A plain `Function` in a saved file, such as an exceedance map. Everything is collective."""

import numpy as np
from dolfinx import fem

from statfem_dolfinx.io.functions import known_function
from statfem_dolfinx.io.saved.nodes import Spaces, put, take
from statfem_dolfinx.random.affine import Affine, UniformFunction
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.storage.archive import Reader, Writer

# A statistic of a field carries its error as one of these attributes.
_ERRORS = ("probability_error", "relative_standard_error", "standard_error")


def put_function(file: Writer, function: fem.Function) -> None:
    """Add a function with its name and any error that it reports."""
    value = known_function(function)
    put(file, "function", value.space, value.offset[:, None])
    errors = {name: float(getattr(function, name)) for name in _ERRORS if hasattr(function, name)}
    file.facts |= {"function_name": function.name, "errors": errors}
    file.facts["uniform"] = isinstance(function, UniformFunction)


def take_function(file: Reader, V: Spaces | None) -> fem.Function:
    """Read what `put_function` added."""
    space, block = take(file, "function", V)
    value = Affine(space, np.ravel(block), LinearMap(space.layout), file.facts["uniform"])
    function = value.function(value.offset, file.facts["function_name"])
    vars(function).update({x: y for x, y in file.facts["errors"].items() if x in _ERRORS})
    return function

"""Polynomial chaos priors in a saved file.

The solution and each input are one table, whose first column is the mean and whose others are the
coefficients of the Hermite polynomials. An input has the linear terms alone.
"""

from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.io.saved.nodes import declared, input_spaces, put, take
from statfem_dolfinx.priors.chaos.prior import ChaosField
from statfem_dolfinx.priors.chaos.source import ChaosSource
from statfem_dolfinx.quadrature.hermite import Hermite
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.chaos import chaos_of
from statfem_dolfinx.storage.archive import Reader, Writer


def put_chaos(file: Writer, field: ChaosField) -> None:
    """Add an expansion and its inputs to a file. Collective."""

    chaos = chaos_of(field.discrete.law)
    assert chaos is not None

    def add(name: str, value: Affine | None, terms: int) -> None:
        assert value is not None
        block = value.map.forward({chaos: chaos.layout.unit_columns(slice(terms))}, terms)
        put(file, name, value.space, np.column_stack([value.offset, block]))

    add("solution", field.discrete.value, chaos.basis.size - 1)
    for i, coefficient in enumerate(declared(file, field.discrete.inputs)):
        add(f"input{i}", field.discrete.inputs[coefficient], chaos.basis.dimension)
    file.facts |= {"order": field.order, "variables": field.variables, "error": field.error}
    file.facts["covariance_error"] = field.covariance_error


def take_chaos(file: Reader, V: fem.FunctionSpace | None, uncertain: Any) -> ChaosField:
    """Read an expansion from a file. Collective.

    Args:
        file: The open file.
        V: The solution's space.
        uncertain: The user's coefficients in the order of their declaration, or `None`.

    Returns:
        The expansion. Without `uncertain` it cannot tell which coefficients of a quantity are
        random, and is marked so.
    """
    facts, solution = file.facts, take(file, "solution", V)
    basis = Hermite(sum(facts["variables"].values()), facts["order"])
    chaos = ChaosSource(solution[0].comm, basis, facts["variables"], facts["covariance_error"])
    spaces = input_spaces(file, uncertain, V)
    inputs = {x: take(file, f"input{i}", space) for i, (x, space) in enumerate(spaces)}
    return ChaosField(chaos, solution, inputs, facts["error"], has_unknown_inputs=not inputs)

"""Polynomial chaos priors in a saved file.

The solution and each input are one table, whose first column is the mean and whose others are the
coefficients of the Hermite polynomials. An input has the linear terms alone.
"""

import numpy as np

from statfem_dolfinx.io.saved.inputs import declared, held, space_of_input
from statfem_dolfinx.io.saved.nodes import Spaces, put, take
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
    inputs = {key: x for key, x in field.discrete.inputs.items() if x}
    for name, coefficient in declared(file, inputs).items():
        add(name, inputs[coefficient], chaos.basis.dimension)
    file.facts |= {"order": field.order, "variables": field.variables, "error": field.error}
    file.facts["covariance_error"] = field.covariance_error


def take_chaos(file: Reader, V: Spaces | None) -> ChaosField:
    """Read an expansion from a file. Collective.

    Args:
        file: The open file.
        V: The solution's space.

    Returns:
        The expansion. Without the user's coefficients it cannot tell which of a quantity's are
        random, and is marked so.
    """
    facts, solution = file.facts, take(file, "solution", V)
    basis = Hermite(sum(facts["variables"].values()), facts["order"])
    chaos = ChaosSource(solution[0].comm, basis, facts["variables"], facts["covariance_error"])
    assert V is not None
    given = {name: x for name, x in held(file).items() if x is not None}
    inputs = {x: take(file, name, space_of_input(file, x, V)) for name, x in given.items()}
    unknown = len(given) < len(held(file))
    return ChaosField(chaos, solution, inputs, facts["error"], has_unknown_inputs=unknown)

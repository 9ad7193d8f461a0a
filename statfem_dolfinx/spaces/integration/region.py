"""A region of a mesh, over which expressions are integrated."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_type,
)

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.spaces.assembly import COMPLEX_BUILD, assemble_dofs
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.expressions import interpolated
from statfem_dolfinx.spaces.integration import integrands
from statfem_dolfinx.spaces.integration.facets import InteriorFacets
from statfem_dolfinx.spaces.pointwise.evaluation import INSIDE, Pointwise
from statfem_dolfinx.spaces.pointwise.quadrature import fitted_element, with_fitted_quadrature
from statfem_dolfinx.spaces.rewriting import composed
from statfem_dolfinx.spaces.space import Space

# By the region's dimension. UFL adds up the degrees of roots and quotients, and for a von Mises
# stress would ask for a rule that takes minutes to compile.
_HIGHEST_DEGREES = (40, 40, 20, 10)


class Region:
    """A UFL measure of cells, boundary facets or interior facets. Everything is collective.

    On an interior facet, what is not restricted to a side is averaged over the sides. Each cell
    then integrates its own side, so the mesh needs no ghost cells.

    Attributes:
        size: The region's length, area or volume.
    """

    def __init__(self, measure: ufl.Measure, cells: Cells):
        cells.require_unmoved()
        if measure.ufl_domain() not in (None, cells.mesh.ufl_domain()):
            raise InputError(f"The region {measure} is on another mesh. Use the field's mesh.")
        self._measure, self._cells = measure, cells
        self._is_interior = measure.integral_type() == "interior_facet"
        self.size = float(self.integrals(self._constant(1.0))[0].real)
        if self.size == 0:
            raise InputError(
                f"The region {measure} is empty. Check its tag and its subdomain_data, and that "
                "ds is used for facets on the boundary and dS for those inside."
            )

    def integrals(self, expression: ufl.core.expr.Expr) -> Array:
        """Return the integral of each entry of an expression, shape (entries,), on every rank."""
        forms = self._forms(expression)
        own = [0.0 if x is None else fem.assemble_scalar(fem.form(x)) for x in forms]
        return self._cells.comm.allreduce(np.array(own))

    def rows(self, expression: ufl.core.expr.Expr, space: Space) -> Array:
        """Integrate an expression that is linear in a test function on a space.

        Returns:
            Its integral for each basis function, shape (entries, owned degrees of freedom).
        """
        if space.V.ufl_element().is_quadrature and self._needs_fit(expression):
            fits = space.sibling(fitted_element(space.V))
            test = Pointwise(ufl.TestFunction(space.V), space.cells)
            fit, _ = interpolated(test, fits, space, from_inside=False)
            of_fits = self.rows(composed(expression, ufl.TestFunction(fits.V)), fits)
            return (fit.T @ of_fits.T).T
        zero, forms = np.zeros(space.dofs.owned), self._forms(expression)
        rows = (zero if x is None or not x.arguments() else assemble_dofs(x, space) for x in forms)
        return np.array(list(rows))

    def _needs_fit(self, expression: ufl.core.expr.Expr) -> bool:
        """Return whether FFCx would need a quadrature element anywhere but at its points."""
        gradients = extract_type(expand_derivatives(expression), ufl.classes.Grad)
        functions = (x for g in gradients for x in extract_type(g, ufl.classes.FormArgument))
        is_differentiated = any(x.ufl_element().is_quadrature for x in functions)
        return is_differentiated or self._measure.integral_type() != "cell"

    def _forms(self, expression: ufl.core.expr.Expr) -> list[ufl.Form | None]:
        """Return a form for each entry of an expression, or `None` where that is zero."""
        expression, measures = expand_derivatives(expression), [(1.0, self._measure)]
        if self._needs_fit(expression):
            expression = with_fitted_quadrature(expression)
        if self._is_interior:
            expression, measures = self._on_interior_facets(expression)
        forms: list[ufl.Form | None] = []
        for index in np.ndindex(expression.ufl_shape):
            entry = expand_derivatives(expression[index] if index else expression)
            entry = integrands.for_complex_build(entry) if COMPLEX_BUILD else entry
            terms = (weight * entry * self._completed(x, entry) for weight, x in measures)
            forms.append(None if isinstance(entry, ufl.classes.Zero) else sum(terms))
        return forms

    def _on_interior_facets(
        self, expression: ufl.core.expr.Expr
    ) -> tuple[ufl.core.expr.Expr, list[tuple[float, ufl.Measure]]]:
        """Return the integrand, and the weighted measures that make up the interior facets."""
        is_restricted = bool(extract_type(expression, ufl.classes.Restricted))
        if not is_restricted and integrands.is_odd_in_normal(expression):
            warn(
                "The quantity changes sign with FacetNormal, so the two sides of an interior "
                "facet cancel. For the flux through it, write the direction as a vector, or n('+')."
            )
        if extract_type(expression, ufl.classes.Conditional):
            expression = self._with_own_side(expression)
        if isinstance(self._measure.subdomain_data(), list):  # the user has chosen the sides
            return integrands.over_both_sides(expression), [(1.0, self._measure)]
        if is_restricted:
            (measure,) = self._measures("dS", {1: self._facets.two_sided()})
            return integrands.over_both_sides(expression), [(1.0, measure)]
        groups = self._facets.one_sided()
        pairs = zip(groups, self._measures("ds", groups), strict=True)
        return expression, [(1 / sides, measure) for sides, measure in pairs]

    def _with_own_side(self, expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Let each cell decide conditions on x just inside itself, as at a material interface."""
        cells = self._cells
        radius = cells.comm.allreduce(cells.balls[1].min(initial=np.inf), op=MPI.MIN)
        x, normal = ufl.SpatialCoordinate(cells.mesh), ufl.FacetNormal(cells.mesh)
        inside = x - ufl.real(self._constant(INSIDE * radius)) * normal
        return integrands.with_conditions_at(expression, x, inside)

    @cached_property
    def _facets(self) -> InteriorFacets:
        tags, wanted = self._measure.subdomain_data(), self._measure.subdomain_id()
        if tags is not None and tags.dim != self._cells.tdim - 1:
            raise InputError("The subdomain_data of dS must be tags of facets, not of cells.")
        wanted = None if wanted == "everywhere" else tuple(np.ravel(wanted))
        return InteriorFacets(self._cells, tags, wanted)

    def _measures(self, kind: str, groups: dict[int, Indices]) -> list[ufl.Measure]:
        """Return a measure for each group of cells and local facets, with the user's metadata."""
        data = [(tag, entities.astype(np.int32).ravel()) for tag, entities in groups.items()]
        measure = ufl.Measure(kind, subdomain_data=data, metadata=self._measure.metadata())
        return [measure(tag) for tag in groups]

    def _completed(self, measure: ufl.Measure, integrand: ufl.core.expr.Expr) -> ufl.Measure:
        """Return a measure with its mesh, and with a bound on a degree that is left to UFL."""
        metadata, functions = measure.metadata(), extract_type(integrand, ufl.classes.FormArgument)
        highest = _HIGHEST_DEGREES[self._cells.tdim - (measure.integral_type() != "cell")]
        if (
            not metadata.keys() & {"quadrature_degree", "quadrature_rule"}
            and not any(x.ufl_element().is_quadrature for x in functions)
            and estimate_total_polynomial_degree(integrand) > highest
        ):
            metadata = metadata | {"quadrature_degree": highest}
        return measure(domain=self._cells.mesh.ufl_domain(), metadata=metadata)

    def _constant(self, value: float) -> Any:
        return fem.Constant(self._cells.mesh, default_scalar_type(value))

"""Integrals for many samples of some Functions, and the nodes that lie in a region."""

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices, send, summed
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.integration.facets import InteriorFacets
from statfem_dolfinx.spaces.integration.region import Region
from statfem_dolfinx.spaces.pointwise.samples import Tables
from statfem_dolfinx.spaces.space import Space

_ON_FACET = 1e-10  # in the reference cell


class RegionOfSamples(Region):
    """A region that compiles an integrand once for all samples. Everything is collective."""

    def sampled(self, expression: ufl.core.expr.Expr, tables: Tables) -> Array:
        """Return the integral of each entry, shape (entries, samples), on every rank.

        The Functions of the tables are overwritten.
        """
        forms = [None if x is None else fem.form(x) for x in self._forms(expression)]
        count = next(iter(tables.values())).shape[1]
        values = np.zeros((len(forms), count), default_scalar_type)
        for sample in range(count):
            for function, table in tables.items():
                function.x.array[:] = table[:, sample]
            values[:, sample] = [0.0 if x is None else fem.assemble_scalar(x) for x in forms]
        return summed(self._cells.comm, values)


def nodes_in(space: Space, measure: ufl.Measure) -> np.ndarray:
    """Return whether each owned node of a scalar space lies in a region. Collective.

    The region's border counts. A cell with no node on a facet stands for that facet with all its
    nodes.
    """
    cells = space.cells
    if measure.ufl_domain() not in (None, cells.mesh.ufl_domain()):
        raise InputError(f"The region {measure} is on another mesh. Use the field's mesh.")
    entities = _entities(cells, measure)
    dofs = space.cell_dofs(entities[:, 0])
    if measure.integral_type() != "cell":
        corners = cells.vertices[[facet[0] for facet in basix.topology(cells.type)[-2]]]
        normals = basix.cell.facet_outward_normals(cells.type)
        depths = (corners * normals).sum(axis=1)[:, None] - normals @ space.scalars[0].points.T
        is_on = depths < _ON_FACET
        dofs = dofs[(is_on | ~is_on.any(axis=1, keepdims=True))[entities[:, 1]]]
    (own,) = send(cells.comm, space.dofs.owner(dofs.ravel()), dofs.ravel())
    if not cells.comm.allreduce(len(own)):
        raise InputError(
            f"The region {measure} is empty. Check its tag and its subdomain_data, and that ds is "
            "used for facets on the boundary and dS for those inside."
        )
    return np.bincount(own - space.dofs.start, minlength=space.dofs.owned) > 0


def _entities(cells: Cells, measure: ufl.Measure) -> Indices:
    """Return a row for each owned cell of a region, or for each cell and local facet."""
    kind, tags, wanted = measure.integral_type(), measure.subdomain_data(), measure.subdomain_id()
    wanted = None if wanted == "everywhere" else tuple(np.ravel(wanted))
    if wanted is not None and isinstance(tags, list):  # the user has listed them
        listed = [np.ravel(entities) for tag, entities in tags if tag in wanted]
        return np.concatenate([np.empty(0, int), *listed]).reshape(-1, 1 + (kind != "cell"))
    if wanted is not None and tags is not None and tags.dim != cells.tdim - (kind != "cell"):
        raise InputError(
            "The subdomain_data of dx must be tags of cells, and of ds or dS of facets."
        )
    if kind == "interior_facet":
        return np.concatenate(list(InteriorFacets(cells, tags, wanted).one_sided().values()))
    chosen = np.arange(cells.count) if kind == "cell" else cells.boundary.indices
    if wanted is not None:
        tagged = [] if tags is None else tags.indices[np.isin(tags.values, wanted)]
        chosen = chosen[np.isin(chosen, tagged)]
    if kind == "cell":
        return chosen[:, None]
    topology, sides = cells.mesh.topology, len(basix.topology(cells.type)[-2])
    topology.create_connectivity(cells.tdim, cells.tdim - 1)
    facets = topology.connectivity(cells.tdim, cells.tdim - 1).array.reshape(-1, sides)
    return np.argwhere(np.isin(facets[: cells.count], chosen))

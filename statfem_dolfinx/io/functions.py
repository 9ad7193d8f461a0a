"""A user's `Function` as rows, so that it can be saved and evaluated as a field is."""

from dolfinx import fem

from statfem_dolfinx.compat import is_view
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.spaces.assembly import is_complex
from statfem_dolfinx.spaces.space import Space, split


def known_function(function: fem.Function) -> Affine:
    """Return a copy of a function, NaN included, as one with no random part. Collective."""
    own = function.collapse() if is_view(function) else function
    V = own.function_space
    space = Space(V, is_complex=is_complex(V.mesh.comm, own))
    return Affine(
        space, split(own.x.array[: space.dofs.owned], space.parts), LinearMap(space.layout)
    )

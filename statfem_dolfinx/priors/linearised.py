"""The Gaussian prior of a PDE's solution.

With inputs θ of mean θ̄ and covariance C, and S = du/dθ at a point θ*, the prior is

    u ~ N(u(θ*) + S (θ̄ − θ*), S C Sᵀ).

By default θ* = θ̄. For a random source this is (71) of Koh and Cirak, "Stochastic PDE
representation of random fields for large-scale Gaussian process regression and statistical finite
element analysis". The covariance is never formed: S stays a product of sparse matrices and a solve.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.pde.calls import takes_forms
from statfem_dolfinx.pde.dirichlet import Condition
from statfem_dolfinx.pde.equation import Equation
from statfem_dolfinx.pde.forms import Toolchain, solution_space
from statfem_dolfinx.pde.inputs import Inputs
from statfem_dolfinx.pde.model import PdeModel
from statfem_dolfinx.pde.null_space import NullFunctions
from statfem_dolfinx.pde.problem import Forms, Load
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.assembly import EntityMaps


class InferredInputs(Protocol):
    """What `pde_prior` needs of a `Posterior`."""

    def input(self, coefficient: Any) -> Field:
        """Return an uncertain coefficient given the readings."""


@takes_forms
@single_threaded
def pde_prior(
    a: Forms,
    L: Load,
    *,
    bcs: Sequence[Condition] = (),
    uncertain: Mapping[Any, Any],
    about: InferredInputs | None = None,
    nullspace: NullFunctions = None,
    J: Forms | None = None,
    entity_maps: EntityMaps = None,
    petsc_options: Mapping[str, Any] | None = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> Field:
    """The solution of a(u, v) = L(v) when some coefficients are uncertain. Collective.

    For a nonlinear problem F(u; v) = 0, call `pde_prior(F, u, ...)`. Newton's method starts from
    the values of u, and steps the load if it has to. The prior is exact for coefficients that
    enter a linear problem's `L` or Dirichlet values linearly, and of first order otherwise. The
    forms and coefficients are left as they were, and changing them later does not change the prior.

    Args:
        a: A bilinear UFL form, symmetric or not, or a residual. It may be on a
            `ufl.MixedFunctionSpace`, or be given in blocks as for DOLFINx: a list of lists, or for
            a residual a list, with `None` for a block of zeros.
        L: A linear UFL form or a list of its blocks. Or the residual's unknown, or a list with
            that of each block.
        bcs: Dirichlet conditions. A pair `(U, bc)` prescribes the Constant U times the values of
            `bc`.
        uncertain: A covariance for each uncertain `Function`, and a `Normal` for each uncertain
            `Constant`. A tuple of Constants takes `Normal(cov=...)`. The current values are the
            means, the keys are independent, and what is random in them is real.
            A `Field` on the coefficient's space, prior or posterior, gives
            both its mean and its law, and stays correlated with the result. Priors that declare
            one coefficient with one distribution object share it, as experiments.
        about: A `Posterior`, to linearise about its inputs' means instead. The distributions stay
            as declared. Conditioning and linearising in turn is the Gauss-Newton method.
        nullspace: What a singular operator maps to zero: "constant", "rigid" or a list of
            Functions. For blocks or a mixed element, a list with one of those or `None` for each.
            The solution is the one L²-orthogonal to them, and the load loses its part along them.
        J: A Jacobian for the iteration of a nonlinear problem. It may be approximate, since the
            covariance always comes from the residual's true derivative.
        entity_maps: As for `dolfinx.fem.form`, if a block or a coefficient lives on a submesh.
        petsc_options: For the solver in place of MUMPS, such as `{"pc_type": "gamg"}`. Any
            `snes_*` option hands the nonlinear solve to PETSc's SNES.
        form_compiler_options: As for `dolfinx.fem.form`.
        jit_options: As for `dolfinx.fem.form`.

    Returns:
        A Gaussian field on the forms' space, which stays correlated with the coefficients. For
        blocks, `.sub(i)` gives each. The field itself is then like that of a mixed element of the
        blocks on the main mesh, without those on a submesh or a real space.

    Example:
        A bar of stiffness 2 ± 0.1 under a unit force has the displacement x/2, give or take 5%.

        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import default_scalar_type as scalar, fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, scalar(2))
        >>> a, L = k * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.conj(v) * ufl.ds
        >>> bc = fem.dirichletbc(scalar(0), fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
        >>> tip = sf.pde_prior(a, L, bcs=[bc], uncertain={k: sf.Normal(0.1)}).at([1.0])
        >>> print(tip.mean.round(6), tip.std.round(6))
        [0.5] [0.025]
    """
    toolchain = Toolchain(entity_maps, petsc_options, form_compiler_options, jit_options)
    space = solution_space(a, L, bcs)
    inputs = Inputs.declared(uncertain, space, used_in=(a, L, bcs))
    if about is not None and not hasattr(about, "input"):
        raise InputError("about must be a Posterior of a prior with the same uncertain keys.")
    at = (
        {x: about.input(x).discrete.mean for x in inputs.by_coefficient}
        if about is not None
        else None
    )
    equation = Equation(a, L, bcs, space, inputs, toolchain, J, nullspace)
    return Field(PdeModel(equation).linearise(at))

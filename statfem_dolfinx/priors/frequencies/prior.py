"""`frequency_prior`: the natural frequencies of a structure with uncertain coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.pde.forms import Toolchain
from statfem_dolfinx.pde.null_space import NullFunctions
from statfem_dolfinx.pde.vibration import Vibration
from statfem_dolfinx.priors.frequencies.model import FrequencyModel
from statfem_dolfinx.priors.frequencies.numbering import ModeChoice, Numbering
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.runtime.calls import checked_call
from statfem_dolfinx.spaces.assembly import EntityMaps
from statfem_dolfinx.spaces.space import Space


class Frequencies(Field):
    """Natural frequencies, as a `Field` whose coordinate is the mode's number.

    `.at([1, 2])` predicts the lowest two, and `Observations([1, 2], measured, noise)` reads them.

    Attributes:
        highest_mode: The highest number that was asked for.
    """

    def __init__(self, discrete: DiscreteField, space: Space, shapes: Array):
        super().__init__(discrete)
        self._space, self._shapes = space, shapes
        self.highest_mode = shapes.shape[1]

    def mode_shape(self, number: int) -> fem.Function:
        """Return the shape of a mode, to tell which measured frequency belongs to it. Collective.

        Args:
            number: From 1 to `highest_mode`.

        Returns:
            The mode at the coefficients' means, scaled to unit modal mass. Its sign is arbitrary,
            and so is the choice among the shapes of a repeated frequency.
        """
        if number not in range(1, self.highest_mode + 1):
            raise InputError(f"Give a mode's number from 1 to {self.highest_mode}.")
        return self._space.function(self._shapes[:, int(number) - 1], f"mode {number}")


@checked_call
@single_threaded
def frequency_prior(
    stiffness: ufl.Form,
    mass: ufl.Form,
    *,
    modes: ModeChoice,
    bcs: Sequence[fem.DirichletBC] = (),
    uncertain: Mapping[Any, Any],
    nullspace: NullFunctions = None,
    entity_maps: EntityMaps = None,
    petsc_options: Mapping[str, Any] | None = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> Frequencies:
    """Find the natural frequencies of a structure whose coefficients are uncertain. Collective.

    They are f = ω/2π for stiffness(φ, v) = ω² mass(φ, v), so they are in Hz if time is in seconds.
    The prior is of first order about the coefficients' means. `infer` linearises it again where the
    readings point, and it may stand as one experiment beside static ones.

    Args:
        stiffness: A symmetric bilinear UFL form.
        mass: A symmetric bilinear UFL form on the same space.
        modes: How many of the lowest are wanted, or their numbers, which count from 1 by rising
            frequency. A tuple in that list, as in `[(1, 2), 3]`, stands for the mean frequency of
            its modes, at the first one's number. Use it for a repeated frequency that the
            coefficients split, which is otherwise refused.
        bcs: Dirichlet conditions. The modes are zero there, whatever their values.
        uncertain: As for `pde_prior`, and so are the remaining arguments.
        nullspace: `"rigid"` for a body that hangs free. Its rigid motions are not counted as modes.

    Returns:
        A Gaussian field over the mode numbers, which stays correlated with the coefficients.

    Example:
        A string of unit length, mass and tension sounds at n/2 Hz. A tension that is known to 10%
        gives that to 5%, and one measured frequency then gives the tension.

        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import default_scalar_type as scalar, fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 64), ("Lagrange", 1))
        >>> u, v, T = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, scalar(1))
        >>> k, m = T * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.inner(u, v) * ufl.dx
        >>> ends = fem.locate_dofs_geometrical(V, lambda x: x[0] % 1 == 0)
        >>> bcs = [fem.dirichletbc(scalar(0), ends, V)]
        >>> prior = sf.frequency_prior(k, m, modes=2, bcs=bcs, uncertain={T: sf.Normal(0.1)})
        >>> print(prior.at([1, 2]).mean.round(3), prior.at([1, 2]).std.round(3))
        [0.5 1. ] [0.025 0.05 ]
        >>> post = sf.condition(prior, sf.Observations([1], [0.51], noise=1e-4))
        >>> print(f"{float(post.input(T).mean):.2f}")
        1.04
    """
    toolchain = Toolchain(entity_maps, petsc_options, form_compiler_options, jit_options)
    vibration = Vibration(stiffness, mass, bcs, uncertain, nullspace, toolchain)
    numbering = Numbering(modes, vibration.space.comm)
    model = FrequencyModel(vibration, numbering)
    shapes = model.modes_at_means.shapes[:, : numbering.highest]
    return Frequencies(model.linearise(), vibration.space, shapes)

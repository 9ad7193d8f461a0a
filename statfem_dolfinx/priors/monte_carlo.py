"""The moments of a PDE's solution, from full solves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.covariances.random_field import independent
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array, Layout, largest
from statfem_dolfinx.linalg.streams import RandomStream, SobolNormals
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.pde.declaration import declared_inputs
from statfem_dolfinx.pde.ensemble import Ensemble, Functional
from statfem_dolfinx.pde.equation import Equation
from statfem_dolfinx.priors.moments import Moments, Sketch
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.germ import Germ, require_numbers
from statfem_dolfinx.random.laws import Law, Product, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks, Source
from statfem_dolfinx.runtime import progress_bar, single_threaded
from statfem_dolfinx.spaces.assembly import EntityMaps

# The block is fixed, so that the result is the same on any number of ranks. Many numbers divide it.
_BLOCK, _REPLICATES = 48, 16


@dataclass(frozen=True)
class Estimate:
    """A quantity's mean and standard deviation, their standard errors, and its samples."""

    mean: float
    std: float
    mean_error: float
    std_error: float
    values: Array = field(repr=False)


class MonteCarlo(Field):
    """The Gaussian field with the moments of the samples. It comes from `monte_carlo`.

    Attributes:
        samples: Their number.
        quantities: An `Estimate` for each, by name.
    """

    def __init__(
        self,
        value: Affine,
        law: Law,
        coefficients: Sequence[Any],
        moments: Moments,
        quantities: dict[str, Estimate],
    ):
        self.samples, self.quantities = moments.count, quantities
        _, std, self._mean_error, self._std_error = moments.result()
        comm = value.space.comm
        known = std, largest(comm, self._std_error) / (largest(comm, std) or 1.0)
        super().__init__(DiscreteField(value, law, dict.fromkeys(coefficients), known_std=known))

    def mean_error(self) -> fem.Function:
        """The standard error of the mean. Collective."""
        return self.discrete.value.function(self._mean_error, "mean_error")

    def std_error(self) -> fem.Function:
        """The standard error of the standard deviation. Collective."""
        return self.discrete.value.function(self._std_error, "std_error")


@single_threaded
def monte_carlo(
    a: ufl.Form,
    L: ufl.Form | fem.Function,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    uncertain: Mapping[Any, Any],
    samples: int = 1024,
    quantities: Mapping[str, Functional] | None = None,
    quasi: bool = False,
    seed: int = 0,
    terms: int = 100,
    entity_maps: EntityMaps = None,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> MonteCarlo:
    """Solve for samples of the uncertain coefficients, and keep the moments. Collective.

    The result is the same on any number of ranks, and serves as a prior. The arguments not listed
    are as for `pde_prior`.

    Args:
        samples: How many solves.
        quantities: By name, functions from the solution to a UFL integral. They may hold the
            uncertain coefficients.
        quasi: Use scrambled Sobol points. `samples` must then be a power of two, and each field
            a Karhunen-Loève expansion or from a reduced basis.
        seed: The same seed gives the same samples.
        terms: The rank of the covariance that is kept. The variance at each node is kept in full,
            and `covariance_error` is the share of it that the correlations miss.
        progress: Whether rank 0 shows a progress bar.
    """
    samples, seed = checked_count(samples, "samples", 2), checked_count(seed, "seed", 0)
    if quasi and (samples < 2 * _REPLICATES or samples & (samples - 1)):
        raise InputError(f"With quasi=True, samples must be 32, 64, 128 and so on, not {samples}.")
    if not isinstance(quantities := quantities or {}, Mapping):
        raise InputError("quantities must be a dict, such as {'mean': lambda u: u * ufl.dx}.")
    equation = Equation(a, L, bcs, entity_maps)
    space, inputs = equation.space, declared_inputs(uncertain, equation.space)
    law = independent(x.value.map for x in inputs)
    require_numbers(law, "monte_carlo")
    draw = (
        _quasi(law, seed) if quasi else lambda indices: law.draw(RandomStream(seed, indices, (0,)))
    )
    sketch = Sketch(space, checked_count(terms, "terms"))
    ensemble = Ensemble(equation, inputs, petsc_options)
    forms, replicates = ensemble.compiled(quantities), _REPLICATES if quasi else 1
    moments, values = Moments(space.layout.owned, replicates), np.empty((len(forms), samples))
    with progress_bar(space.comm, "monte carlo", samples, progress) as bar:
        for start in range(0, samples, _BLOCK):
            indices = range(samples)[start : start + _BLOCK]
            block, values[:, indices] = ensemble.solved(draw(indices), len(indices), forms)
            moments.add(block)
            sketch.add(block)
            bar.update(len(indices))

    scalars = Moments(len(forms), replicates)
    scalars.add(values)
    rows = zip(quantities, np.transpose(scalars.result()).tolist(), values, strict=True)
    estimates = {name: Estimate(m, s, dm, ds, own) for name, (m, s, dm, ds), own in rows}
    mean, std, *_ = moments.result()
    root, lost = sketch.result(std)
    source = Source(Layout.even(space.comm, root.shape[1]), error=max(lost, law.error))
    value = Affine(space, mean, LinearMap.of(source, Tall(root, space.layout, source.layout)))
    return MonteCarlo(value, Product([Single(source)]), list(uncertain), moments, estimates)


def _quasi(law: Law, seed: int) -> Callable[[range], Blocks]:
    """Draws the next samples, from independent Sobol sequences in turn."""
    germ = Germ(law, "quasi=True")
    sequences = [SobolNormals(germ.size, (seed, index)) for index in range(_REPLICATES)]

    def draw(indices: range) -> Blocks:
        turns = np.stack([x.next(len(indices) // _REPLICATES) for x in sequences], axis=-1)
        return germ.sources(turns.reshape(germ.size, -1))

    return draw

"""A heated part: strain gauges tell its temperature, with no thermometer.

A steel strip is held between two cooled grips, and a heater warms it. The temperature rise T
follows the fin equation

    −k t ΔT + 2 h T = q,    T = 0 at the grips,

where the heater's flux q is known only roughly, and so is the film coefficient h. The strip cannot
lengthen, so T stresses it: σ = C (ε − α T I). The thermal prior is an uncertain input of the
elastic one, so readings of the elastic strain ε − α T I inform T, and through T the heater.

The readings are synthetic. In truth the heater is stronger than assumed, and off its place.
Units are mm, N, W and K.
"""

from mpi4py import MPI  # noqa: F401  (it has to load MPI before DOLFINx does)

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem

import statfem_dolfinx as sf

import common
import elastic
from common import COMM, say

LENGTH, WIDTH, THICKNESS = 200.0, 60.0, 3.0
CONDUCTIVITY, FILM = 0.045, 2e-5
YOUNG, POISSON, EXPANSION = 210e3, 0.3, 12e-6
NOISE = 2e-6


def heater(peak, centre, radius=18.0):
    return lambda x: peak * np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / radius**2)


ASSUMED, ACTUAL = heater(0.015, (100.0, 30.0)), heater(0.019, (110.0, 36.0))


class Strip:
    """The two problems, with `cells` cells across the strip."""

    def __init__(self, cells):
        corners = [[0.0, 0.0], [LENGTH, WIDTH]]
        self.mesh = mesh.create_rectangle(COMM, corners, [3 * cells, cells])
        self.Q = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.V = fem.functionspace(self.mesh, ("Lagrange", 2, (2,)))
        self.flux, self.T = fem.Function(self.Q, name="flux"), fem.Function(self.Q, name="T")
        self.film = fem.Constant(self.mesh, default_scalar_type(FILM))
        self.flux.interpolate(ASSUMED)

    def thermal(self):
        T, w = ufl.TrialFunction(self.Q), ufl.TestFunction(self.Q)
        conduction = CONDUCTIVITY * THICKNESS * ufl.inner(ufl.grad(T), ufl.grad(w))
        a = (conduction + 2 * self.film * ufl.inner(T, w)) * ufl.dx
        grips = fem.locate_dofs_geometrical(
            self.Q, lambda x: np.isclose(np.abs(x[0] - LENGTH / 2), LENGTH / 2)
        )
        bcs = [fem.dirichletbc(default_scalar_type(0), grips, self.Q)]
        return a, ufl.inner(self.flux, w) * ufl.dx, bcs

    def elastic(self):
        """The ends cannot move apart, and the lower edge slides on a rail."""
        v = ufl.TestFunction(self.V)
        L = ufl.inner(YOUNG * EXPANSION / (1 - POISSON) * self.T, ufl.div(v)) * ufl.dx
        bcs = [elastic.held(self.V, *x) for x in ((0, 0.0, 0), (0, LENGTH, 0), (1, 0.0, 1))]
        return elastic.stiffness(self.V, YOUNG, POISSON), L, bcs

    def elastic_strain(self, u):
        """What a temperature-compensated gauge reads."""
        return elastic.strain(u) - EXPANSION * self.T * ufl.Identity(2)

    def stress(self, u):
        strain = self.elastic_strain(u)
        mixed = (1 - POISSON) * strain + POISSON * ufl.tr(strain) * ufl.Identity(2)
        return YOUNG / (1 - POISSON**2) * mixed

    def power(self):
        return COMM.allreduce(fem.assemble_scalar(fem.form(self.flux * ufl.dx)).real)

    def priors(self):
        """The temperature, and the displacement that it causes."""
        a, L, bcs = self.thermal()
        x = ufl.SpatialCoordinate(self.mesh)
        near_the_heater = 0.005 * ufl.exp(-(((x[0] - LENGTH / 2) / 45) ** 2))
        uncertain = {self.flux: sf.Matern(near_the_heater, 20.0), self.film: sf.Normal(0.2 * FILM)}
        temperature = sf.pde_prior(a, L, bcs=bcs, uncertain=uncertain)
        a, L, bcs = self.elastic()
        return temperature, sf.pde_prior(a, L, bcs=bcs, uncertain={self.T: temperature})


def truth(cells):
    """A strip with the actual heater and its displacement, solved by DOLFINx alone."""

    def solve(a, L, bcs, u=None):
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        problem = LinearProblem(
            a, L, bcs=bcs, u=u, petsc_options=options, petsc_options_prefix="truth_"
        )
        return problem.solve()

    strip = Strip(cells)
    strip.flux.interpolate(ACTUAL)
    strip.film.value = 0.85 * FILM
    solve(*strip.thermal(), strip.T)
    return strip, solve(*strip.elastic())


def at(expression, strip, points):
    """The values at points of a known, piecewise linear expression: a field with no spread."""
    space = fem.functionspace(strip.mesh, ("DG", 1, expression.ufl_shape))
    return (
        sf.random_field(space, sf.SquaredExponential(0.0, LENGTH), mean=expression).at(points).mean
    )


def readings(strip, actual, displacement):
    """Gauges along and across the strip, at each of ten places."""
    places = [[x, y] for x in (61.0, 81.0, 101.0, 121.0, 141.0) for y in (11.0, 49.0)]
    points, axes = np.repeat(places, 2, axis=0), np.tile(np.eye(2), (len(places), 1))
    strains = at(actual.elastic_strain(displacement), actual, points)
    values = np.einsum("ni,nij,nj->n", axes, strains, axes)
    values += np.random.default_rng(0).normal(0, NOISE, len(values))
    return sf.Observations(points, values, NOISE, quantity=strip.elastic_strain, direction=axes)


def scores(field, actual):
    """A temperature's RMS error, and the share of points at which its 95% band holds the truth."""
    points = (np.indices((20, 6)).reshape(2, -1).T + 0.5) * 10
    found = field.at(points)
    error = found.mean - at(actual.T, actual, points)
    return np.sqrt(np.mean(error**2)), np.mean(np.abs(error) < 1.96 * found.std)


def main(arguments=None):
    parser = common.parser(__doc__, "heated_part")
    parser.add_argument("--cells", type=common.positive, default=20, help="across the strip")
    options = parser.parse_args(arguments)
    strip, (actual, displacement) = Strip(options.cells), truth(2 * options.cells)
    temperature, prior = strip.priors()
    posterior = sf.infer(prior, readings(strip, actual, displacement))
    found = posterior.input(strip.T)
    power = posterior.input(strip.flux).integral(ufl.dx(strip.mesh))
    stress = posterior.solution.derive(lambda u: strip.stress(u)[0, 0])

    say(f"The temperature, before and after {len(posterior.observations)} SYNTHETIC strain gauges:")
    for name, field in (("before", temperature), ("after", found)):
        rms, inside = scores(field, actual)
        say(f"  {name:7} RMS error {rms:.2f} K; the 95% band holds {inside:.0%} of the points")
    say(f"The heater gives {power.mean:.1f} ± {power.std:.1f} W.")
    say(f"It was assumed to give {strip.power():.1f} W, and truly gives {actual.power():.1f} W.")

    folder = common.fresh_folder(options.output)
    fields = {"T before": temperature, "T after": found, "stress xx after": stress}
    common.picture(fields, folder / "heated_part.png", observations=posterior.observations)
    say(f"The results are in {folder}")


if __name__ == "__main__":
    common.run(main)

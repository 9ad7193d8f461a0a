"""The stress in a solid part, with error bars, from a few displacement sensors.

The part is clamped on one face and carries a traction on another, in mm and MPa. Its modulus and
the size of the traction are uncertain, and a Matérn discrepancy of unknown σ and length takes up
what else is wrong. By default it is a 200 by 40 by 40 cantilever. --mesh takes a part of your own,
and --readings its measured displacements. Without those the readings are synthetic: they come from
a part that is softer near the clamp, and loaded 10% more than the model says.

It ends with the chance that the von Mises stress exceeds the yield stress anywhere. At the edge of
a clamp the elastic stress is singular, so the peak there grows as the mesh is refined.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem import petsc

import statfem_dolfinx as sf

import common
from common import say
from elastic import strain

MODULUS, POISSON, NOISE = 210e3, 0.3, 1e-3


class Part:
    """Linear elasticity on quadratic elements."""

    def __init__(self, domain, clamped_facets, loaded, traction=(0.0, 0.0, -5.0)):
        self.mesh, self.V = domain, fem.functionspace(domain, ("Lagrange", 2, (3,)))
        self.E, self.load = (fem.Constant(domain, default_scalar_type(x)) for x in (MODULUS, 1.0))
        held = fem.locate_dofs_topological(self.V, 2, clamped_facets)
        self.bcs = [fem.dirichletbc(np.zeros(3, default_scalar_type), held, self.V)]
        self._traction, self._loaded = (
            fem.Constant(domain, np.array(traction, default_scalar_type)),
            loaded,
        )

    def stress(self, u):
        volume = POISSON / (1 - 2 * POISSON) * ufl.div(u) * ufl.Identity(3)
        return self.E / (1 + POISSON) * (strain(u) + volume)

    def forms(self, softening=1.0):
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        a = softening * ufl.inner(self.stress(u), strain(v)) * ufl.dx
        return a, ufl.inner(self.load * self._traction, v) * self._loaded

    def solve(self, a, L):
        """A plain finite element solve, by MUMPS's Cholesky factorisation."""
        options = {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        }
        problem = petsc.LinearProblem(
            a, L, bcs=self.bcs, petsc_options_prefix="plain_", petsc_options=options
        )
        return problem.solve()

    def prior(self):
        uncertain = {self.E: sf.Normal(0.05 * MODULUS), self.load: sf.Normal(0.1)}
        return sf.pde_prior(*self.forms(), bcs=self.bcs, uncertain=uncertain)

    def box(self):
        x, comm = self.mesh.geometry.x, self.mesh.comm
        low, high = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
        return np.min(comm.allgather(low), axis=0), np.max(comm.allgather(high), axis=0)

    def truth(self):
        """The synthetic part's displacement. It loses up to 40% of its stiffness near one place."""
        low, high = self.box()
        offset = ufl.SpatialCoordinate(self.mesh) - ufl.as_vector(
            low + (0.25, 0.5, 1.0) * (high - low)
        )
        softening = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        profile = 1 - 0.4 * ufl.exp(-50 * ufl.dot(offset, offset) / np.sum((high - low) ** 2))
        softening.interpolate(
            fem.Expression(profile, softening.function_space.element.interpolation_points)
        )
        a, L = self.forms(softening)
        return self.solve(a, 1.1 * L)


def cantilever(cells, **options):
    domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [200, 40, 40]], [5 * cells, cells, cells])
    root, tip = (
        mesh.locate_entities_boundary(domain, 2, lambda x, at=at: np.isclose(x[0], at))
        for at in (0, 200)
    )
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, np.sort(tip), 1))
    return Part(domain, root, ds(1), **options)


def surface_points(part, count):
    """The centres of boundary facets that lie nearest to random points, on any number of ranks."""
    domain, (low, high) = part.mesh, part.box()
    domain.topology.create_connectivity(2, 3)
    centres = mesh.compute_midpoints(domain, 2, mesh.exterior_facet_indices(domain.topology))
    centres = np.concatenate(domain.comm.allgather(centres))
    wanted = np.random.default_rng(0).uniform(low, high, (count, 3))
    return centres[[np.linalg.norm(centres - point, axis=1).argmin() for point in wanted]]


def values_of(function, points):
    """A Function's values at points, on every rank."""
    return sf.random_field(function.function_space, sf.WhiteNoise(0.0), function).at(points).mean


def synthetic_readings(part, truth, count):
    points = surface_points(part, count)
    errors = np.random.default_rng(1).normal(0, NOISE, points.shape)
    return sf.Observations(points, values_of(truth, points) + errors, NOISE)


def fuse(prior, data, nu, method=sf.fit):
    return method(prior, data, discrepancy=sf.Matern(sf.Free(), sf.Free(), nu))


def von_mises(stress):
    deviator = ufl.dev(stress)
    return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))


def own_part(options):
    file = sf.read_mesh(options.mesh)
    clamp = file.physical_groups[options.clamp]
    if (file.mesh.topology.dim, clamp.dim) != (3, 2):
        raise sf.InputError("--mesh must be a solid, and --clamp a group of its faces.")
    return Part(file.mesh, clamp.entities, file.measure(options.loaded), options.traction)


def main(arguments=None):
    parser = common.parser(__doc__, "solid_part")
    add = parser.add_argument
    add("--mesh", type=Path, help="a solid mesh in mm, in any format that read_mesh takes")
    add("--clamp", default="clamp", help="its group of clamped faces (default: %(default)s)")
    add("--loaded", default="load", help="its group of loaded faces (default: %(default)s)")
    add("--traction", type=float, nargs=3, default=(0.0, 0.0, -5.0), help="on those, in MPa")
    add("--readings", type=Path, help="a table of x, y, z and three displacements, in mm")
    add(
        "--noise", type=float, default=NOISE, help="of those readings, in mm (default: %(default)s)"
    )
    add("--sensors", type=common.positive, default=20, help="how many synthetic ones")
    add("--cells", type=common.positive, default=6, help="across the cantilever")
    add("--nu", type=float, default=1.5, help="the discrepancy's smoothness (default: %(default)s)")
    add("--yield-stress", type=float, default=235.0, help="in MPa (default: %(default)s)")
    add("--samples", type=common.positive, default=500, help="of the von Mises stress")
    options = parser.parse_args(arguments)

    part = (
        own_part(options) if options.mesh else cantilever(options.cells, traction=options.traction)
    )
    if options.readings:
        truth, data = None, sf.read_observations(options.readings, noise=options.noise)
    else:
        say("The readings are SYNTHETIC.")
        data = synthetic_readings(part, truth := part.truth(), options.sensors)
    prior = part.prior()
    posterior = fuse(prior, data, options.nu, sf.infer)
    say(posterior)
    if truth is not None:
        points = surface_points(part, 200)
        exact, fused = values_of(truth, points), posterior.response.at(points)
        errors = [
            1e3 * np.sqrt(np.mean((x - exact) ** 2)) for x in (prior.at(points).mean, fused.mean)
        ]
        inside = np.mean(np.abs(fused.mean - exact) <= 1.96 * fused.std)
        say("RMS error on the surface: {:.2f} µm for the model, {:.2f} µm fused".format(*errors))
        say(f"{inside:.0%} of the true displacements are in their 95% band")

    stress, folder = posterior.response.derive(part.stress), common.fresh_folder(options.output)
    # The stress is nearly linear in the displacement and the modulus. Its magnitude is not.
    equivalent = stress.derive(von_mises, samples=options.samples)
    fields = {"displacement": posterior.response, "stress": stress, "von_mises": equivalent}
    sf.write_paraview(folder / "part.pvd", fields)
    common.picture({"stress": stress}, folder / "stress.png", observations=data, component=0)
    common.picture({"von Mises stress": equivalent}, folder / "von_mises.png", observations=data)
    say(f"The pictures and the ParaView file are in {folder}")

    peak, limit, count = equivalent.maximum(), options.yield_stress, options.samples
    low, high, chance = peak.quantile(0.025), peak.quantile(0.975), peak.exceedance(limit)
    error = np.sqrt(max(chance * (1 - chance), 1 / count) / count)
    say(f"The highest von Mises stress is {peak.mean:.0f} MPa (95%: {low:.0f} to {high:.0f}).")
    say(f"The chance that it exceeds {limit:g} MPa is {chance:.1%} ± {error:.1%}.")


if __name__ == "__main__":
    common.run(main)

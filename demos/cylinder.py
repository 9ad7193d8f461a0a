"""Flow past a cylinder: the drag and its error bar, from a few readings of the velocity.

The steady Navier-Stokes equations are solved in three blocks: the velocity u, the pressure p, and a
multiplier t on the cylinder's own mesh, which holds the fluid at rest there. For all v, q and s,

    ∫ ν ∇u : ∇v + (∇u u)·v − p div v − q div u dx + ∫ t·v + u·s ds = 0.

So t is the traction on the cylinder, and its integral is the drag and the lift. The inflow's speed
and profile and the viscosity are uncertain, and their prior means are wrong. The readings are
synthetic, from the DFG benchmark 2D-1 (Re = 20) on a finer mesh.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

import statfem_dolfinx as sf

import common
import meshes
from common import say

LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, 0.2 + 0.2j, 0.05  # m
SPEED, VISCOSITY = 0.3, 1e-3  # the benchmark's, in m/s and m²/s
# Its drag coefficient, times ρ ū² D / 2 for a density of 1 kg/m³, in N/m.
DRAG = 5.57953523384 * (2 / 3 * SPEED) ** 2 * RADIUS
NOISE = 0.003  # m/s
PROBES = [[0.2, 0.08], [0.2, 0.32], [0.08, 0.2], [0.36, 0.2], [0.55, 0.21], [0.5, 0.33]]


def channel(around):
    """Points and triangles: rings of this many nodes round the cylinder, inside a grid."""
    step = 2 * np.pi / around
    rings = np.arange(round(np.log(3) / step) + 1)[:, None]
    # The polygon has the circle's area.
    radii = RADIUS * np.sqrt(step / np.sin(step)) * np.exp(step * rings)
    near = CENTRE + radii * np.exp(1j * step * (np.arange(around) + rings / 2))
    size = radii.max() * step
    stretch = np.linspace(0, 1, round(0.4 * LENGTH / size))
    x = LENGTH * (0.4 * stretch + 0.6 * stretch**4)
    grid = x[:, None] + 1j * np.linspace(0, HEIGHT, round(HEIGHT / size) + 1)
    on_wall = (grid.real == 0) | np.isin(grid.imag, (0, HEIGHT))
    nodes = np.append(near, grid[on_wall | (np.abs(grid - CENTRE) > radii.max() + size / 2)])
    points = np.column_stack([nodes.real, nodes.imag])
    triangles = Delaunay(points).simplices
    return points, triangles[(triangles >= around).any(axis=1)]


def parabola(y):
    return 4 * y * (HEIGHT - y) / HEIGHT**2


class Flow:
    """The equations, for an inflow of this greatest speed and for this viscosity."""

    def __init__(self, around, speed=SPEED, viscosity=VISCOSITY):
        self.mesh = domain = meshes.distributed(MPI.COMM_WORLD, lambda: channel(around), 2)
        facets = mesh.locate_entities_boundary(
            domain, 1, lambda x: np.abs(x[0] + 1j * x[1] - CENTRE) < 1.5 * RADIUS
        )
        self.cylinder, self.entity_map = mesh.create_submesh(domain, 1, facets)[:2]
        ds = ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))
        V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
        Q = fem.functionspace(domain, ("Lagrange", 1))
        T = fem.functionspace(self.cylinder, ("Lagrange", 2, (2,)))
        self.unknowns = u, p, t = [fem.Function(space) for space in (V, Q, T)]
        v, q, s = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q, T))
        self.viscosity = fem.Constant(domain, scalar(viscosity))
        self.F = (
            self.viscosity * ufl.inner(ufl.grad(u), ufl.grad(v))
            + ufl.inner(ufl.grad(u) * u, v)
            - ufl.inner(p, ufl.div(v))
            - ufl.inner(ufl.div(u), q)
        ) * ufl.dx + (ufl.inner(t, v) + ufl.inner(u, s)) * ds

        # The parabola is zero on the walls, so one condition serves them and the inlet.
        self.inflow = fem.Function(V, name="inflow")
        self.inflow.interpolate(lambda x: np.array([speed * parabola(x[1]), 0 * x[1]]))
        held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * parabola(x[1]), 0))
        self.bcs = [fem.dirichletbc(self.inflow, held)]

    def prior(self, uncertain):
        options = {"bcs": self.bcs, "entity_maps": [self.entity_map]}
        return sf.pde_prior(self.F, self.unknowns, uncertain=uncertain, **options)

    def force(self, field):
        """The drag and the lift, in N/m."""
        return field.sub(2).integral(ufl.dx(self.cylinder))


def synthetic_readings(around, seed):
    velocities = Flow(around).prior({}).sub(0).at(PROBES).mean.real
    noise = np.random.default_rng(seed).normal(0, NOISE, velocities.shape)
    return sf.Observations(PROBES, velocities + noise, NOISE, block=0)


def estimate(around, data):
    """The model, its prior and its posterior."""
    flow = Flow(around, 0.8 * SPEED, 1.2 * VISCOSITY)
    spread = 0.2 * SPEED * abs(parabola(ufl.SpatialCoordinate(flow.mesh)[1]))
    profile = sf.Matern([spread, 0.0], 2 * HEIGHT, nu=2)
    prior = flow.prior({flow.inflow: profile, flow.viscosity: sf.Normal(0.2 * VISCOSITY)})
    return flow, prior, sf.infer(prior, data)


def main(arguments=None):
    parser = common.parser(__doc__, "cylinder")
    parser.add_argument(
        "--cells", type=common.positive, default=40, help="round the cylinder, at least 16"
    )
    options = parser.parse_args(arguments)
    if options.cells < 16:
        parser.error("--cells must be at least 16")
    data = synthetic_readings(3 * options.cells // 2, seed=0)
    flow, prior, posterior = estimate(options.cells, data)

    say(f"{len(data)} SYNTHETIC readings of the velocity, with a noise of {1e3 * NOISE:g} mm/s.")
    for name, field in (("before the readings", prior), ("after them", posterior.solution)):
        force = flow.force(field)
        drag, std = 1e3 * force.mean[0].real, 1e3 * force.std[0].real
        say(f"Drag {name + ':':21}{drag:6.2f} ± {1.96 * std:.2f} mN/m (95%)")
    say(f"The benchmark's drag:     {1e3 * DRAG:6.2f} mN/m")
    viscosity = posterior.input(flow.viscosity)
    mean, std = (1e6 * float(x) for x in (viscosity.mean, viscosity.std()))
    say(f"Viscosity: {mean:.0f} ± {1.96 * std:.0f} mm²/s, where the truth is {1e6 * VISCOSITY:.0f}")

    folder = common.fresh_folder(options.output)
    velocity, pressure = posterior.solution.sub(0), posterior.solution.sub(1)
    fields = {"velocity along the channel, m/s": velocity.sub(0), "pressure, Pa": pressure}
    common.picture(fields, folder / "flow.png", observations=data)
    sf.write_paraview(folder / "flow.pvd", {"velocity": velocity, "pressure": pressure})
    say(f"The picture and the ParaView file are in {folder}")


if __name__ == "__main__":
    common.run(main)

"""A rubber-like plate that is damaged around its hole: section 4.3 of Narouie and others.

The prior is linear elastic, with a log-normal modulus of 13 variables at order 2. The synthetic
truth is neo-Hookean, with five weakened rings. The discrepancy has 32 modes in each direction, each
with its own deviation, and its strain shows where the damage is. Units are m and GPa.
"""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

import common
import elastic
import meshes
from common import say

HALF, RADIUS, DAMAGED, MODULUS, TRACTION, NOISE = 0.16, 0.02, 0.06, 200.0, 30.0, 1e-3


def matern(x, y):
    """The product of a Matérn 5/2 correlation along each axis."""
    r = np.sqrt(5) * np.abs(x - y)
    return ((1 + r + r**2 / 3) * np.exp(-r)).prod(axis=-1)


class Plate:
    def __init__(self, around=40):
        geometry = (HALF, HALF, RADIUS, around, around // 3)
        domain = meshes.distributed(
            MPI.COMM_WORLD, lambda: meshes.plate_with_hole(*geometry), gdim=2
        )
        self.V = V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
        self.cells = fem.functionspace(domain, ("DG", 0))
        self.kappa, (mean, sigma) = (
            fem.Function(self.cells, name="log E"),
            sf.log_normal(MODULUS, 30.0),
        )
        self.kappa.x.array[:] = mean
        right = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], HALF))
        ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, right, 1))
        load = ufl.inner(TRACTION, ufl.TestFunction(V)[0]) * ds(1)
        self.forms = (elastic.stiffness(V, ufl.exp(self.kappa), 0.5), load)
        modes = sf.karhunen_loeve(self.cells, sf.Kernel(matern, sigma, HALF), terms=13)
        bcs = [elastic.held(V, 0, -HALF, component) for component in range(2)]
        self.declared = {"bcs": bcs, "uncertain": {self.kappa: modes}}

    def truth(self):
        """An incompressible neo-Hookean sheet, whose modulus falls to a fifth at the hole."""
        u, young = fem.Function(self.V), fem.Function(self.cells)

        def weakened(x):
            ring = np.floor(5 * (np.hypot(x[0], x[1]) - RADIUS) / (DAMAGED - RADIUS))
            return MODULUS * (0.2 + 0.16 * np.clip(ring, 0, 5))

        young.interpolate(weakened)
        F = ufl.Identity(2) + ufl.grad(u)
        stress = young / 3 * (F - ufl.inv(F).T / ufl.det(F) ** 2)
        inner = ufl.inner(stress, ufl.grad(ufl.TestFunction(self.V))) * ufl.dx
        return sf.pde_prior(inner - self.forms[1], u, bcs=self.declared["bcs"], uncertain={})


def sensors():
    """112: four rings around the hole, and the edges of two squares."""
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    rings = np.outer([0.024, 0.04j, 0.06, 0.085j], turns)
    sides = [half * (1 + 2j * (np.arange(n) / n - 0.5)) for half, n in ((0.115, 6), (0.158, 10))]
    points = np.append(rings, np.outer(np.concatenate(sides), 1j ** np.arange(4)))
    return np.column_stack([points.real, points.imag])


def readings(truth, count=100):
    values = truth.at(sensors()).mean + np.random.default_rng(0).normal(0, NOISE, (count, 112, 2))
    return sf.Observations(sensors(), values, NOISE, repeated=True)


def mismatch_modes(plate):
    # The SPDE's modes go around the hole, so they can open it. A kernel's reach across it.
    nodes = fem.functionspace(plate.V.mesh, ("Lagrange", 1))
    return sf.karhunen_loeve(nodes, sf.Matern(1.0, HALF / 2, nu=2.0), terms=32).per_mode()


def fuse(prior, data, discrepancy, **options):
    return sf.fit(prior, data, discrepancy=discrepancy, rho=[sf.Free(), sf.Free()], **options)


def damage(plate, posterior):
    """The discrepancy's strain along the load, and where that is largest."""
    stretch = posterior.discrepancy.derive(lambda d: d[0].dx(0), plate.cells).mean
    position = fem.Function(plate.cells)
    position.interpolate(lambda x: np.hypot(x[0], x[1]))
    return stretch, common.gathered(position)[common.gathered(stretch).argmax()]


def error(field, truth):
    """The RMS error at the nodes, in mm."""
    return 1e3 * np.sqrt(np.mean((common.gathered(field.mean) - common.gathered(truth.mean)) ** 2))


def main(arguments=None):
    options = common.parser(__doc__, "damaged_plate").parse_args(arguments)
    plate = Plate()
    say(prior := sf.chaos_prior(*plate.forms, **plate.declared, order=2))
    data, pictures = readings(truth := plate.truth()), {}
    say(f"Its error is {error(prior, truth):.2f} mm. The damage has a radius of {DAMAGED} m.")
    say(f"{'discrepancy':12}    ρx    ρy  log evidence  p-value  error, mm  peak of its strain, m")
    stationary = sf.Matern(sf.Free(), sf.Free(), nu=2.0)
    # The p-value shows it instead: 32 modes cannot follow means of 100 readings to their noise.
    warnings.simplefilter("ignore", sf.ConflictWarning)
    for name, discrepancy in (("32 modes", mismatch_modes(plate)), ("Matérn", stationary)):
        posterior = fuse(prior, data, discrepancy)
        pictures[f"strain xx of the mismatch, {name}"], distance = damage(plate, posterior)
        rho = "".join(f"{posterior.hyperparameters[f'rho[{i}]']:6.2f}" for i in range(2))
        fit = f"{posterior.log_evidence:14.1f}{posterior.p_value:9.2f}"
        say(f"{name:12}{rho}{fit}{error(posterior.response, truth):11.2f}{distance:23.3f}")

    folder = common.fresh_folder(options.output)
    common.picture(pictures, folder / "damage.png", observations=data)
    common.picture({"displacement, m": posterior.response}, folder / "displacement.png")
    sf.save(folder / "prior.npz", prior)
    say(f"The results are in {folder}")


if __name__ == "__main__":
    common.run(main)

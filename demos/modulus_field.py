"""A modulus field from two load cases and three natural frequencies, and what each adds.

A steel plate of 1 by 0.25 m is clamped at one end. It is pulled, then bent, and then struck. Four
targets give the displacements under each load, and the blow gives the three lowest frequencies. The
experiments share one field, the logarithm of the modulus over its nominal value. The readings are
synthetic, of a plate drawn from the prior.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

import common
import elastic
from common import say

MODULUS, POISSON, DENSITY = 210e9, 0.3, 7850.0
TRACTIONS = {"pull": (50e6, 0.0), "bend": (0.0, -2e6)}
TARGETS = np.array([[0.5, 0.0], [0.5, 0.25], [1.0, 0.0], [1.0, 0.25]])
# In m and in Hz: one or two thousandths of the largest displacement, and of each frequency.
NOISE = {"pull": 0.5e-6, "bend": 1.5e-6, "strike": [0.3, 1.5, 2.0]}
STAGES = (("pull",), ("pull", "bend"), ("pull", "bend", "strike"))


class Plate:
    """Plane stress on quadratic elements, with `theta` as the logarithm of the relative modulus."""

    def __init__(self, cells):
        domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.25]], [4 * cells, cells])
        V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
        self.theta = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="theta")
        self.covariance = sf.Matern(0.08, 0.2)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self._stiffness = elastic.stiffness(V, MODULUS * ufl.exp(self.theta), POISSON)
        self._mass = DENSITY * ufl.inner(u, v) * ufl.dx
        self._bcs = [elastic.held(V, 0, 0.0, component) for component in range(2)]
        tip = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
        ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(tip), 1))
        self._loads = {
            name: ufl.inner(fem.Constant(domain, np.array(x, default_scalar_type)), v) * ds(1)
            for name, x in TRACTIONS.items()
        }

    def priors(self, uncertain):
        """A prior for each experiment. They share what `uncertain` declares."""
        k, options = self._stiffness, {"bcs": self._bcs, "uncertain": uncertain}
        priors = {name: sf.pde_prior(k, L, **options) for name, L in self._loads.items()}
        return priors | {"strike": sf.frequency_prior(k, self._mass, modes=3, **options)}

    def synthetic(self, seed):
        """A true field, and each experiment's readings of it."""
        truth = sf.random_field(self.theta.function_space, self.covariance).sample(seed=seed)[0]
        self.theta.x.array[:] = truth.x.array
        rng, data = np.random.default_rng(seed), {}
        for name, field in self.priors({}).items():
            where = [1, 2, 3] if name == "strike" else TARGETS
            data[name] = sf.Observations(
                where, rng.normal(field.at(where).mean, NOISE[name]), NOISE[name]
            )
        self.theta.x.array[:] = 0.0
        return truth, data


def study(cells, seed):
    """The true field, and its estimate before any test and after each stage."""
    plate = Plate(cells)
    truth, data = plate.synthetic(seed)
    priors = plate.priors({plate.theta: plate.covariance})
    fields = {"no test": sf.random_field(truth.function_space, plate.covariance)}
    for names in STAGES:
        post = sf.infer({x: priors[x] for x in names}, {x: data[x] for x in names})
        fields[", ".join(names)] = post.input(plate.theta)
    return truth, fields


def scores(field, truth):
    """The RMS error and standard deviation, and the share of the truth in the 95% band."""
    mean, std, true = (common.gathered(x) for x in (field.mean, field.std(), truth))
    error = mean - true
    return np.sqrt(np.mean(error**2)), np.sqrt(np.mean(std**2)), np.mean(abs(error) < 1.96 * std)


def main(arguments=None):
    parser = common.parser(__doc__, "modulus_field")
    parser.add_argument("--cells", type=common.positive, default=8, help="across the plate")
    parser.add_argument("--seed", type=common.positive, default=1, help="of the synthetic plate")
    options = parser.parse_args(arguments)
    truth, fields = study(options.cells, options.seed)
    say(f"{'The log modulus, given':24}  RMS error  RMS std  in the 95% band")
    for name, field in fields.items():
        say("{:24}{:11.3f}{:9.3f}{:17.0%}".format(name, *scores(field, truth)))
    path = common.fresh_folder(options.output) / "modulus.png"
    del fields["no test"]
    common.picture(fields | {"synthetic truth": truth}, path)
    say(f"The picture is {path}")


if __name__ == "__main__":
    common.run(main)

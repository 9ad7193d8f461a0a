"""The Poisson plate with a boundary value that is wrong too: section 5.4.2 of Koh and Cirak.

The model has ½ sin(πy) on the left edge and the synthetic truth ½ cos(πy/2) sin(3πy). The paper
frees that edge altogether; here its value is an uncertain field like any other.
"""

import numpy as np
import poisson_plate

import statfem_dolfinx as sf

import common
from common import say

EDGE = np.column_stack([np.full(97, -1.0), np.linspace(-1, 1, 99)[1:-1]])


def true_left(y):
    return np.cos(np.pi * y / 2) * np.sin(3 * np.pi * y) / 2


def study(levels, counts, readings=20):
    """The solution along the left edge, by the number of sensors."""
    prior = poisson_plate.model(levels, lambda y: np.sin(np.pi * y) / 2, sf.Matern(0.5, 0.2))
    points, values = poisson_plate.synthetic_readings(levels + 1, readings, true_left)
    posteriors = {n: poisson_plate.fuse(prior, points[:n], values[:, :n]) for n in counts}
    return {0: prior.at(EDGE)} | {n: x.solution.at(EDGE) for n, x in posteriors.items()}


def score(prediction):
    """The RMS error along the edge, the mean std, and the share of the truth in the 95% band."""
    error = prediction.mean - true_left(EDGE[:, 1])
    inside = np.abs(error) <= 1.96 * prediction.std
    return np.sqrt(np.mean(error**2)), prediction.std.mean(), inside.mean()


def main(arguments=None):
    parser = common.parser(__doc__, "uncertain_boundary")
    parser.add_argument("--levels", type=int, default=2, choices=range(2, 6), help="3 in the paper")
    parser.add_argument("--sensors", type=common.positive, nargs="+", default=[30, 120, 432])
    options = parser.parse_args(arguments)
    if max(options.sensors) > 432:
        parser.error("--sensors must be at most 432")
    edges = study(options.levels, options.sensors)
    say("Along the left edge\nsensors   error     std  in 95% band")
    for sensors, prediction in edges.items():
        say("{:7}{:8.3f}{:8.3f}{:13.0%}".format(sensors, *score(prediction)))
    say("The paper's Figure 20 too nears the truth, with narrowing bands, as sensors are added.")

    def draw(axes):
        y = EDGE[:, 1]
        for sensors in (0, options.sensors[-1]):
            mean, band = edges[sensors].mean, 1.96 * edges[sensors].std
            axes.plot(y, mean, label=f"{sensors} sensors, 95% band")
            axes.fill_between(y, mean - band, mean + band, alpha=0.2)
        axes.plot(y, true_left(y), "k--", label="synthetic truth")
        axes.set(xlabel="y", ylabel="u on the left edge")
        axes.legend()

    common.chart(draw, common.fresh_folder(options.output) / "edge.png")


if __name__ == "__main__":
    common.run(main)

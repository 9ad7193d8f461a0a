"""A reduced basis's accuracy and speed: section 5.1 of Latz, Eisenberger and Ullmann.

The eigenvalues of the exponential covariance come from bases of several sizes, and from full
eigenproblems.
"""

import time

import numpy as np

import statfem_dolfinx as sf

import common
import darcy
from common import say


def errors(Q, terms, shortest, sizes):
    """For each size: the basis, and its largest relative error at a few lengths."""
    lengths = (shortest, 1.2 * shortest, 0.5, 1.4)
    exact = {
        x: sf.karhunen_loeve(Q, darcy.exponential(x), terms=terms).eigenvalues for x in lengths
    }
    for size in sizes:
        basis = darcy.basis_for(Q, shortest, terms, size=size)
        yield basis, {x: np.abs(basis.eigenvalues(x) / full - 1).max() for x, full in exact.items()}


def seconds_a_sample(Q, basis):
    """With a new length each time: by a full eigenproblem, and in the basis."""
    start = time.perf_counter()
    sf.random_field(Q, sf.karhunen_loeve(Q, darcy.exponential(0.4), terms=basis.terms)).sample()
    middle = time.perf_counter()
    sf.random_field(Q, basis.covariance(1.0, darcy.length_prior(basis.lengths[0]))).sample(200)
    return middle - start, (time.perf_counter() - middle) / 200


def main(arguments=None):
    parser = common.parser(__doc__, "reduced_accuracy")
    parser.add_argument("--cells", type=common.positive, default=40, help="the paper has 100")
    parser.add_argument("--terms", type=common.positive, default=40, help="the paper has 100")
    parser.add_argument("--shortest", type=float, default=0.1, help="length (default: 0.1)")
    options = parser.parse_args(arguments)

    Q, terms = darcy.cellwise(options.cells), options.terms
    results = list(
        errors(Q, terms, options.shortest, (round(1.28 * terms), round(1.6 * terms), None))
    )
    say("Largest relative error of an eigenvalue")
    say("  size    stated" + "".join(f"{f'ℓ = {x:.3g}':>11}" for x in results[0][1]))
    for basis, found in results:
        say(f"{basis.size:6}{basis.error:10.1e}" + "".join(f"{x:11.1e}" for x in found.values()))
    full, reduced = seconds_a_sample(Q, results[-1][0])
    say(f"A sample with a new length: {full:.3g} s in full, {1e3 * reduced:.3g} ms reduced")

    def draw(axes):
        for length in results[0][1]:
            sizes, values = zip(
                *((basis.size, found[length]) for basis, found in results), strict=True
            )
            axes.semilogy(sizes, values, "o-", label=f"ℓ = {length:.3g}")
        axes.set(xlabel="size of the basis", ylabel="largest relative error of an eigenvalue")
        axes.legend()

    common.chart(draw, (folder := common.fresh_folder(options.output)) / "errors.png")
    say(f"The results are in {folder}")


if __name__ == "__main__":
    common.run(main)

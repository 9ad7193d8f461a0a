"""The numbers cᵢⱼ of `pde.vibration` as linear maps of the inputs' random variables."""

from collections.abc import Sequence

import numpy as np

from statfem_dolfinx.linalg.layout import Array, Layout, inner, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.spectral.vibration import Modes
from statfem_dolfinx.pde.inputs import Input
from statfem_dolfinx.pde.vibration import Vibration
from statfem_dolfinx.priors.frequencies.numbering import Numbering
from statfem_dolfinx.random.maps import LinearMap

# Modes whose numbers differ by more than this are taken not to mix.
_REACH = 2
# Relative to the terms that it is summed from, the size below which a derivative counts as zero.
_ROUND_OFF = 1e-6


class Gradients:
    """How the inputs move and mix the modes, at one value of them. Everything is collective.

    Attributes:
        comm: The ranks.
        pairs: Each wanted mode i with each nearby mode j outside its group, as (i, j) from 0.
    """

    def __init__(
        self, vibration: Vibration, values: Sequence[Array], modes: Modes, numbering: Numbering
    ):
        self.comm, count = vibration.space.comm, len(modes.eigenvalues)
        self._values, self._modes = dict(zip(vibration.inputs, values, strict=True)), modes
        nearby = {
            (min(i, j), max(i, j))
            for group in numbering.groups
            for i in group.tolist()
            for j in range(max(i - _REACH, 0), min(i + _REACH + 1, count))
            if j not in group
        }
        self.pairs = sorted(nearby)
        self._own: dict[Input, list[Array]] = {}
        self._sizes: dict[Input, list[Array]] = {}
        self._mixing: dict[Input, list[Array]] = {}
        for index in range(count):
            partners = [j for i, j in self.pairs if i == index]
            for given, (block, size) in vibration.couplings(values, modes, index).items():
                self._own.setdefault(given, []).append(block[:, [index]])
                self._sizes.setdefault(given, []).append(size)
                self._mixing.setdefault(given, []).append(block[:, partners])

    def of_eigenvalues(self, weights: Array, rows: Layout) -> tuple[Array, LinearMap]:
        """Expand weighted sums of the eigenvalues' changes, for weights of shape (modes, sums).

        Returns:
            The owned sums where the random variables are zero, and their random part.
        """
        blocks = {given: np.hstack(columns) @ weights for given, columns in self._own.items()}
        shift = np.zeros(rows.size)
        for given, block in blocks.items():
            step = (given.value.offset - self._values[given])[:, None]
            if given.is_constant:
                shift += block.T @ given.entries(step)[:, 0].real
            else:
                shift += inner(self.comm, block, step)[:, 0]
        return shift[rows.mine], _as_map(blocks, rows)

    def _splitting(self) -> dict[Input, Array]:
        """Differentiate the two terms whose squares add up to the change of each pair's gap.

        They are 2cᵢⱼ, and cᵢᵢ − cⱼⱼ less the part that scales both eigenvalues alike.
        """
        (i, j), eigenvalues, blocks = np.transpose(self.pairs), self._modes.eigenvalues, {}
        for given, columns in self._own.items():
            own = np.hstack(columns)
            apart = own[:, i] - own[:, j] * (eigenvalues[i] / eigenvalues[j])
            blocks[given] = np.hstack([2 * np.hstack(self._mixing[given]), apart])
        return blocks

    def splitting(self) -> LinearMap:
        """Return those terms as a map: the first term of every pair, and then the second."""
        return _as_map(self._splitting(), Layout.even(self.comm, 2 * len(self.pairs)))

    def splitters(self, pair: int) -> list[str]:
        """Name the inputs that move the modes of one of the `pairs` apart, or mix them."""
        names = []
        for given, block in self._splitting().items():
            size = largest(self.comm, np.hstack([self._sizes[given][x] for x in self.pairs[pair]]))
            if largest(self.comm, block[:, pair :: len(self.pairs)]) > _ROUND_OFF * size:
                names.append(given.name)
        return names


def _as_map(blocks: dict[Input, Array], rows: Layout) -> LinearMap:
    """Return the map whose gradients by each input are the columns of a block."""
    total = LinearMap(rows)
    for given, block in blocks.items():
        if given.is_constant:
            total += given.times_components(block.T[rows.mine], rows)
        else:
            total += given.value.map.then(
                Sparse.from_block(block, given.value.space.layout, rows).T
            )
    return total

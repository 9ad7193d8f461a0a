"""Matrices to solve with."""

import weakref

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.cost import Cost
from statfem_dolfinx.linalg.groups import RankGroups, group_count
from statfem_dolfinx.linalg.layout import Array, Layout, chunks
from statfem_dolfinx.linalg.solver import Settings, Solver
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.runtime import memory_per_rank

# A model has several factors, and the user needs room too.
_MEMORY_SHARE_FOR_COPIES = 0.15


class Analysis:
    """Passes one solver along a series of factors, so that their common pattern is ordered once.

    A factor that has handed it on factorises afresh if it is ever used again.
    """

    def __init__(self) -> None:
        self.state: tuple[RankGroups, Solver] | None = None
        self.holder: weakref.ref[Factor] | None = None


class Factor:
    """A matrix that is factorised when first needed. Everything here is collective.

    Args:
        matrix: A square matrix.
        settings: How to solve with it.
        analysis: The series that it belongs to.
        many_columns: Whether groups of ranks should each factorise a copy, if memory allows.
    """

    def __init__(
        self,
        matrix: Sparse,
        settings: Settings,
        analysis: Analysis | None = None,
        *,
        many_columns: bool = True,
    ):
        self.matrix, self.layout, self.settings = matrix, matrix.rows, settings
        self._analysis, self._many_columns = analysis, many_columns
        self._state: tuple[RankGroups, Solver] | None = None
        self._logdet: float | None = None

    def _ready(self) -> tuple[RankGroups, Solver]:
        if self._state is not None:
            return self._state
        analysis, self._analysis = self._analysis or Analysis(), None
        if analysis.holder is not None and (previous := analysis.holder()) is not None:
            previous._state = None
        count = group_count_for(self.layout, self.settings)
        groups = RankGroups(self.layout, count if self._many_columns else 1)
        # The old solver is of use only if the same ranks hold it.
        same = analysis.state is not None and analysis.state[0].layout.comm is groups.layout.comm
        solver = analysis.state[1] if analysis.state is not None and same else Solver()
        analysis.state, analysis.holder = (groups, solver), weakref.ref(self)
        solver.set_up(groups.copy(self.matrix), self.settings)
        self._state = analysis.state
        return self._state

    @property
    def cost(self) -> Cost:
        """That of factorising it."""
        return _cost(self.layout, self.settings)

    @property
    def is_definite(self) -> bool:
        """Whether it is symmetric, and its factorisation met no negative pivot."""
        return self.settings.structure != "general" and not self._ready()[1].negative_pivots

    @property
    def logdet(self) -> float:
        """log |det|."""
        if self._logdet is None:
            self._logdet = self._ready()[1].logdet
        return self._logdet

    def solve(self, block: Array, *, transpose: bool = False) -> Array:
        """The inverse, or its transpose, times a block."""
        groups, solver = self._ready()
        result = np.empty(block.shape, order="F")
        for columns in chunks(block.shape[1], self.layout.size, self.layout.comm):
            solved = solver.solve(groups.share(block[:, columns]), transpose)
            solved = groups.collect(solved, columns.stop - columns.start)
            if solved.shape[1] == block.shape[1]:
                return solved
            result[:, columns] = solved
        return result


def _cost(layout: Layout, settings: Settings) -> Cost:
    return Cost(layout.size // settings.block_size, settings.block_size, settings.dimension)


def group_count_for(layout: Layout, settings: Settings) -> int:
    """How many groups of ranks can each hold a factor of this size. Collective."""
    if not settings.is_direct:
        return 1
    comm, needed = layout.comm, _cost(layout, settings).bytes
    memory = memory_per_rank(comm)
    if needed > memory * comm.size:
        raise InputError(
            f"Factorising {layout.size} unknowns would need about {needed / 1e9:.3g} GB, "
            f"and there are {memory * comm.size / 1e9:.3g} GB. Use more machines, or pass "
            "petsc_options={'pc_type': 'gamg'} to pde_prior and Matern."
        )
    return group_count(comm.size, needed, _MEMORY_SHARE_FOR_COPIES * memory)

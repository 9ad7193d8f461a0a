"""Forms as vectors and matrices at the degrees of freedom of the solution's space.

An `Assembler` serves a problem on one space. A `BlockAssembler` assembles each block alone, and
moves its entries to their places. The rest of the library then cannot tell the two apart.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives

from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.forms import Toolchain
from statfem_dolfinx.pde.problem import Pieces
from statfem_dolfinx.spaces.assembly import assemble_dofs
from statfem_dolfinx.spaces.blocked import BlockedSpace
from statfem_dolfinx.spaces.space import Space

type Compiled = Any
"""What an assembler's `compile` returns: a `fem.Form`, or a list of `CompiledBlock`s."""
type Rows = tuple[Indices, Indices, Array]
"""The owned rows of a matrix, as CSR pointers, global columns and values. Zeros are kept."""
type Reassembly = Callable[[], Rows]


class Assembler:
    """Compiles and assembles forms on one space. Every method is collective."""

    def __init__(self, space: Space, toolchain: Toolchain):
        self._space, self._toolchain = space, toolchain

    def compile(self, pieces: Pieces) -> Compiled:
        """Return a form that is ready for assembly."""
        (form,) = pieces.values()
        return self._toolchain.compile(form)

    def vector(self, form: Compiled) -> Array:
        """Return a linear form at the owned degrees of freedom."""
        return assemble_dofs(form, self._space)

    def matrix(self, form: Compiled, columns: Space) -> Sparse:
        """Return the matrix of a bilinear form whose trial function is on `columns`."""
        (pointers, indices, values), rows = _assembled(form), self._space.dofs
        csr = csr_array((values, indices, pointers), (rows.owned, columns.dofs.size))
        return Sparse(csr, rows, columns.dofs)

    def reassembly(self, form: Compiled) -> Reassembly:
        """Prepare to assemble a square matrix many times. Its pattern includes the diagonal."""
        return _reassembly(form)

    def split(self, dofs: Array) -> list[Array]:
        """Return each block's share of values at the owned degrees of freedom."""
        return [dofs]

    def joined(self, functions: Sequence[fem.Function]) -> Array:
        """Return the owned degrees of freedom of the whole, given a Function for each block."""
        return functions[0].x.array[: self._space.dofs.owned]


class CompiledBlock(NamedTuple):
    """The integrals of one block over one mesh, with the block's row, or its row and column."""

    key: tuple[int, ...]
    form: fem.Form


class BlockAssembler(Assembler):
    """Compiles and assembles the blocks of forms. Every method is collective."""

    _space: BlockedSpace

    def compile(self, pieces: Pieces) -> list[CompiledBlock]:
        return [
            CompiledBlock(key, self._toolchain.compile(part))
            for key, form in pieces.items()
            for part in _by_mesh(form)
            if not expand_derivatives(part).empty()
        ]

    def vector(self, form: list[CompiledBlock]) -> Array:
        self._space.cells.require_unmoved()
        total = np.zeros(self._space.dofs.owned, default_scalar_type)
        for (row,), part in form:
            vector, block = fem.assemble_vector(part), self._space.blocks[row]
            vector.scatter_reverse(la.InsertMode.add)
            total[block.places] += vector.array[: block.dofs.owned]
        return total

    def matrix(self, form: list[CompiledBlock], columns: Space) -> Sparse:
        blocks, rows = [_assembled(x.form) for x in form], self._space.dofs
        entries = (_values(blocks), self._places(form, blocks))
        return Sparse(csr_array(entries, (rows.owned, columns.dofs.size)), rows, columns.dofs)

    def reassembly(self, form: list[CompiledBlock]) -> Reassembly:
        blocks, rows = [_reassembly(x.form) for x in form], self._space.dofs
        i, j = self._places(form, [assemble() for assemble in blocks])
        keys = np.append(i, np.arange(rows.owned)) * rows.size + np.append(j, rows.indices)
        keys, targets = np.unique(keys, return_inverse=True)
        pointers = keys.searchsorted(np.arange(rows.owned + 1) * rows.size).astype(j.dtype)
        indices, targets = (keys % rows.size).astype(j.dtype), targets[: len(i)]

        def assembled() -> Rows:
            values = np.zeros(len(indices), default_scalar_type)
            np.add.at(values, targets, _values([assemble() for assemble in blocks]))
            return pointers, indices, values

        return assembled

    def _places(self, form: list[CompiledBlock], blocks: list[Rows]) -> tuple[Indices, Indices]:
        """Return the local row and the global column, in the whole, of each entry of the blocks."""
        space = self._space
        i, j = ([np.empty(0, PETSc.IntType)] for _ in range(2))
        for (key, _), (pointers, columns, _) in zip(form, blocks, strict=True):
            i.append(np.repeat(space.blocks[key[0]].places, np.diff(pointers)))
            # With one index, the trial function is on a coefficient's space.
            j.append(space.block_dofs(space.blocks[key[1]], columns) if key[1:] else columns)
        return np.concatenate(i, dtype=PETSc.IntType), np.concatenate(j, dtype=PETSc.IntType)

    def split(self, dofs: Array) -> list[Array]:
        return [dofs[block.places] for block in self._space.blocks]

    def joined(self, functions: Sequence[fem.Function]) -> Array:
        dofs = np.empty(self._space.dofs.owned, default_scalar_type)
        for block, function in zip(self._space.blocks, functions, strict=True):
            dofs[block.places] = function.x.array[: block.dofs.owned]
        return dofs


def assembler_for(space: Space, toolchain: Toolchain) -> Assembler:
    """Return the assembler that suits a space."""
    return (BlockAssembler if isinstance(space, BlockedSpace) else Assembler)(space, toolchain)


def _assembled(form: fem.Form) -> Rows:
    mat = petsc.assemble_matrix(form)
    mat.assemble()
    rows = mat.getValuesCSR()
    mat.destroy()
    return rows


def _reassembly(form: fem.Form) -> Reassembly:
    mat = petsc.create_matrix(form)

    def assembled() -> Rows:
        mat.zeroEntries()
        petsc.assemble_matrix(mat, form)
        mat.assemble()
        return mat.getValuesCSR()

    return assembled


def _values(blocks: list[Rows]) -> Array:
    return np.concatenate([np.empty(0, default_scalar_type), *(values for _, _, values in blocks)])


def _by_mesh(form: ufl.Form) -> list[ufl.Form]:
    """Split a form by the mesh that is integrated over, since DOLFINx compiles for one alone."""
    # A form keeps its integrals sorted by their mesh.
    return [ufl.Form(list(x)) for _, x in groupby(form.integrals(), lambda x: x.ufl_domain())]

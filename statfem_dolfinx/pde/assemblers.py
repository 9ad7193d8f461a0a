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
type Reassembly = Callable[[], tuple[Indices, Indices, Array]]
"""Assembles a matrix again, as CSR pointers, global columns and values. The pattern stays."""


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
        mat = petsc.assemble_matrix(form)
        mat.assemble()
        matrix = Sparse.from_petsc(mat, self._space.dofs, columns.dofs)
        mat.destroy()
        return matrix

    def reassembly(self, form: Compiled) -> Reassembly:
        """Prepare to assemble a square matrix many times. Its pattern includes the diagonal."""
        mat = petsc.create_matrix(form)

        def assembled() -> tuple[Indices, Indices, Array]:
            mat.zeroEntries()
            petsc.assemble_matrix(mat, form)
            mat.assemble()
            return mat.getValuesCSR()

        return assembled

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
        mats, rows = [fem.create_matrix(x.form) for x in form], self._space.dofs
        entries = (_values(form, mats), self._places(form, mats))
        return Sparse(csr_array(entries, (rows.owned, columns.dofs.size)), rows, columns.dofs)

    def reassembly(self, form: list[CompiledBlock]) -> Reassembly:
        mats, rows = [fem.create_matrix(x.form) for x in form], self._space.dofs
        i, j = self._places(form, mats)
        own = np.arange(rows.owned)
        keys = np.append(i, own) * rows.size + np.append(j, rows.indices)
        keys, targets = np.unique(keys, return_inverse=True)
        pointers = keys.searchsorted(np.arange(rows.owned + 1) * rows.size).astype(j.dtype)
        indices, targets = (keys % rows.size).astype(j.dtype), targets[: len(i)]

        def assembled() -> tuple[Indices, Indices, Array]:
            values = np.zeros(len(indices), default_scalar_type)
            np.add.at(values, targets, _values(form, mats))
            return pointers, indices, values

        return assembled

    def _places(self, form: list[CompiledBlock], mats: list[Any]) -> tuple[Indices, Indices]:
        """Return the local row and the global column of each entry that `_values` gives."""
        space, places = self._space, []
        small = np.int32 if space.dofs.size < 2**31 else np.int64
        for (key, _), mat in zip(form, mats, strict=True):
            (height, width), nodes = mat.block_size, mat.index_map(1)
            rows = space.blocks[key[0]].places.reshape(-1, height).astype(small)
            local = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
            columns = (local[:, None] * width + np.arange(width)).ravel()
            if len(key) == 2:  # or else the trial function is on a coefficient's space
                columns = space.block_dofs(space.blocks[key[1]], columns).astype(small)
            pointers = mat.indptr[: len(rows) + 1]
            i = np.repeat(rows, np.diff(pointers), axis=0)[:, :, None]
            j = columns.reshape(-1, width)[mat.indices[: pointers[-1]]][:, None, :]
            places.append([x.ravel() for x in np.broadcast_arrays(i, j)])
        i, j = (np.concatenate([np.empty(0, small), *(x[k] for x in places)]) for k in (0, 1))
        return i, j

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


def _values(form: list[CompiledBlock], mats: list[Any]) -> Array:
    """Assemble each block into its matrix, and return the entries of all their owned rows."""
    values = [np.empty(0, default_scalar_type)]
    for block, mat in zip(form, mats, strict=True):
        mat.data[:] = 0
        fem.assemble_matrix(mat, block.form)
        mat.scatter_reverse()
        values.append(mat.data[: mat.indptr[mat.index_map(0).size_local] * np.prod(mat.block_size)])
    return np.concatenate(values)


def _by_mesh(form: ufl.Form) -> list[ufl.Form]:
    """Split a form by the mesh that is integrated over, since DOLFINx compiles for one alone."""
    # A form keeps its integrals sorted by their mesh.
    return [ufl.Form(list(x)) for _, x in groupby(form.integrals(), lambda x: x.ufl_domain())]

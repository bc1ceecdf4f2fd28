"""A, B, C and D of a discretization, applied cell by cell."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .._arrays import Array, joined
from .._linalg.blocks import times_blocks
from .._linalg.layout import scatter_add
from .._linalg.operator import Operator, dofs_by_cell
from .._linalg.options import Options
from .._linalg.petsc import as_mat, block_diagonal
from .._parallel import shared_errors
from .kernels import Integrals, Stiffness
from .medium import Medium
from .space import Space
from .tables import Points
from .tangent import SparseTangent, Tangent, solver_for

MOST_DENSE_ENTRIES = 250_000_000
"""Entries of C that a rank may hold in dense cell blocks: 2 GB, and as much twice more for G."""


class CellBlocks:
    """The matrices of the paper. The rows and columns of fixed unknowns are those of the identity.

    Args:
        space: The displacements.
        medium: The material.
        rule: The quadrature rule for cells of each degree.

    Attributes:
        runs: For each batch, its points among those of this rank.
    """

    def __init__(self, space: Space, medium: Medium, rule: Callable[[int], Points]) -> None:
        self.space, self.comm, self.L = space, space.layout.comm, medium.model.block_size
        with shared_errors(self.comm):
            self.kernels = [
                Stiffness(Integrals(batch, medium, rule(batch.basis.degree)), batch)
                for batch in space.batches
            ]
            self.C_blocks: Sequence[Array] | None = list(self._C_blocks())
        ends = np.cumsum([0] + [len(kernel.integrals.D) for kernel in self.kernels]).tolist()
        self.runs = list(map(slice, ends[:-1], ends[1:]))
        self.D = joined(kernel.integrals.D for kernel in self.kernels)
        diagonals = joined(np.einsum("ijj->ij", C).ravel() for C in self.C_blocks)
        self.C_diagonal = diagonals.reshape(-1, self.L).mean(axis=1)
        pairs = zip(self.kernels, space.batches, strict=True)
        self.elastic = Operator(space.layout, [k.in_basis(b, True) for k, b in pairs])
        self.A_diagonal = self.elastic.diagonal

    def _C_blocks(self) -> Iterator[Array]:
        entries = 0
        for kernel in self.kernels:
            blocks = kernel.integrals.C_blocks()
            entries += blocks.size * (blocks.shape[1] > self.L)
            if entries > MOST_DENSE_ENTRIES:
                raise ValueError(
                    "On curved or distorted cells, or with a graded material, C has a dense block "
                    f"for each cell. These exceed the limit of {MOST_DENSE_ENTRIES:,} entries on "
                    "one rank. Lower the degree, or use more ranks."
                )
            yield blocks

    def means(self, name: str) -> Array:
        """A scalar coefficient at the points, as the paper defines sigma_i."""
        return joined(kernel.integrals.means(name) for kernel in self.kernels)

    def internal_forces(self, u: Array, p: Array) -> tuple[Array, Array, Array]:
        """A u + B p and B^T u + C p less the initial strain's share, with no unknown fixed.

        The third result has the energy 1/2 a(w, w), and the largest Frobenius norm of the strain.
        """
        layout = self.space.layout
        values, top, bottom = layout.expand(u), np.zeros(layout.expanded_size), np.empty_like(p)
        energy = peak = 0.0
        with shared_errors(self.comm):
            for kernel, run in zip(self.kernels, self.runs, strict=True):
                integrals, strain = kernel.integrals, kernel.strain(values.take(kernel.dofs))
                peak = max(peak, np.einsum("sqc,sqc->qc", strain, strain).max() ** 0.5)
                strain -= integrals.plastic_strain(p[run])
                strain -= integrals.medium.initial_strain(integrals.cells, integrals.points)
                stress, back = integrals.stress(strain), integrals.hardening_force(p[run])
                scatter_add(top, kernel.dofs, kernel.force(stress))
                bottom[run] = integrals.plastic_force(stress) + back
                energy += (np.vdot(stress, strain) + np.vdot(back, p[run])) / 2
        return layout.reduce(top), bottom, np.array([energy, peak])

    def times_E(self, a: Array, b: Array) -> tuple[Array, Array]:
        layout = self.space.layout
        values, sums = layout.expand(a, free_only=True), np.zeros(layout.expanded_size)
        bottom = np.empty_like(b)
        for kernel, run in zip(self.kernels, self.runs, strict=True):
            integrals, strain = kernel.integrals, kernel.strain(values.take(kernel.dofs))
            stress = integrals.stress(strain - integrals.plastic_strain(b[run]))
            scatter_add(sums, kernel.dofs, kernel.force(stress))
            bottom[run] = integrals.plastic_force(stress) + integrals.hardening_force(b[run])
        top = layout.reduce(sums)
        top[layout.fixed] = a[layout.fixed]
        return top, bottom

    def times_B(self, b: Array) -> Array:
        sums = np.zeros(self.space.layout.expanded_size)
        for kernel, run in zip(self.kernels, self.runs, strict=True):
            if b[run].any():
                stress = kernel.integrals.stress(kernel.integrals.plastic_strain(-b[run]))
                scatter_add(sums, kernel.dofs, kernel.force(stress))
        return self.space.layout.reduce(sums, free_only=True)

    def times_Bt(self, a: Array) -> Array:
        values = self.space.layout.expand(a, free_only=True)
        stresses = (k.integrals.stress(k.strain(values.take(k.dofs))) for k in self.kernels)
        forces = map(Integrals.plastic_force, (k.integrals for k in self.kernels), stresses)
        return joined(forces, self.L)

    def matrices(self) -> tuple[PETSc.Mat, PETSc.Mat, PETSc.Mat]:
        assert self.C_blocks is not None
        layout, Bt = self.space.layout, self._sparse_Bt()
        if layout.constraints is not None:
            Bt = Bt @ layout.constraints
        values = Bt.data * layout.ghosted(1.0 * layout.free())[Bt.indices]
        rows = sp.csr_array(
            (values, layout.numbering()[Bt.indices], Bt.indptr), (Bt.shape[0], layout.global_size)
        )
        B = as_mat(self.comm, rows, layout.size).transpose(PETSc.Mat())
        return self.elastic.assemble(), B, block_diagonal(self.comm, self.C_blocks)

    def condensed_solver(
        self, options: Options, symmetric: bool
    ) -> Callable[[Sequence[Array], Array, float], tuple[Array, int]]:
        return solver_for(self._tangent(), options, symmetric)

    def _tangent(self) -> Tangent:
        return Tangent(self.space, self.kernels)

    def _sparse_Bt(self) -> sp.csr_array:
        """This rank's rows of B^T, with a column for each entry of an expanded array."""
        values, columns, lengths = [], [], [np.zeros(1, dtype=int)]
        for kernel in self.kernels:
            dofs = dofs_by_cell(kernel).astype(np.int32)
            for part, Bt in kernel.couplings():
                values.append(Bt.ravel())
                columns.append(np.broadcast_to(dofs[part, None], Bt.shape).ravel())
                lengths.append(np.full(Bt.shape[0] * Bt.shape[1], Bt.shape[2]))
        starts = np.cumsum(joined(lengths, dtype=np.int32), dtype=np.int32)
        shape = (len(starts) - 1, self.space.layout.expanded_size)
        return sp.csr_array((joined(values), joined(columns, dtype=np.int32), starts), shape)


class LowestOrderBlocks(CellBlocks):
    """The same for degree 1, where sparse matrices are faster than quadrature."""

    @functools.cached_property
    def _sparse(self) -> SparseTangent:
        return SparseTangent(self.space, self.kernels, self.elastic.assemble(), self._sparse_Bt())

    def times_E(self, a: Array, b: Array) -> tuple[Array, Array]:
        assert self.C_blocks is not None
        top = self._sparse.times_A(a) + self.times_B(b)
        return top, self.times_Bt(a) + times_blocks(self.C_blocks, b)

    def times_B(self, b: Array) -> Array:
        return self.space.layout.reduce(self._sparse.Bt.T @ b.ravel(), free_only=True)

    def times_Bt(self, a: Array) -> Array:
        return (self._sparse.Bt @ self.space.layout.expand(a, free_only=True)).reshape(-1, self.L)

    def _tangent(self) -> Tangent:
        return self._sparse

"""The first step of algebraic multigrid below degree 1, taken without the matrix of degree 1.

GAMG would need that matrix, and would spend most of its time and memory on it.
"""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .._runtime.arrays import Array, Indices, joined
from .._runtime.jit import Pattern, libraries, pointer, specialized
from .._runtime.parallel import first_index
from .aggregates import Prolongation
from .layout import Layout
from .operator import Operator
from .petsc import as_mat

_SHIFT = 1e-9
"""Added to the coarse diagonal, relative to it: a small aggregate has motions that coincide."""


class Aggregation:
    """A coarse space for a symmetric operator of degree 1.

    Args:
        operator: The operator.
        modes: The translations and then the rotations, shape (modes, owned unknowns).
        cache: The folder for compiled code.

    Attributes:
        transfer: From the coarse space to the operator's.
        modes: The same motions in the coarse space.
    """

    def __init__(self, operator: Operator, modes: Array, cache: Path) -> None:
        self._operator, layout = operator, operator.layout
        comm, block = layout.comm, layout.block
        self._nodes = [(cells.dofs[0].T // block).copy() for cells in operator.batches]
        corners = max(comm.allgather(self._nodes[0].shape[1] if self._nodes else 1))
        source = specialized(Path(__file__), BLOCK=block, NODES=corners, MODES=len(modes))
        self._library = libraries(comm, [source], cache)[source]
        nodes = joined(self._nodes, corners, dtype=np.int32)
        cells = _incidence(nodes, layout.expanded_size // block)

        P = Prolongation(self._library, layout, cells, modes)
        self.modes, sizes = P.coarse_modes, [(size, None) for size in P.shape]
        self.transfer = PETSc.Mat().createPython(sizes, P, comm=comm)
        self.transfer.setUp()

        self._P, self._numbers = _on_cells(layout, P.matrix())
        self._reach = cells @ _block_pattern(self._P)
        self._pattern = sp.csr_array(self._reach.T @ self._reach + sp.eye_array(len(self._numbers)))
        self._reach.sort_indices()
        self._pattern.sort_indices()
        # A row on the edge of a rank's part gets entries from its neighbours too.
        longest = max(comm.allgather(np.diff(self._pattern.indptr).max(initial=0)))
        count, size = self.modes.shape
        room = min(int(longest) * count, size)
        self._matrix = PETSc.Mat().createAIJ(((size, None),) * 2, nnz=(room, room), comm=comm)
        self._matrix.setBlockSize(count)
        self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)

    def assemble(self) -> PETSc.Mat:
        """The Galerkin projection of the operator as it is now, always in the same matrix."""
        pattern, P, count, first = self._pattern, self._P, len(self.modes), 0
        blocks = np.zeros((pattern.nnz, count, count))
        shared = Pattern(self._reach), Pattern(P), pointer(P.data), Pattern(pattern)
        for cells, nodes in zip(self._operator.batches, self._nodes, strict=True):
            for part, K in cells.matrices():
                own = first + part.start, len(K), pointer(nodes[part]), pointer(K)
                self._library.add_galerkin(*own, *shared, pointer(blocks))
            first += len(nodes)
        matrix = self._matrix
        if matrix.assembled:
            matrix.zeroEntries()
        rows = self._numbers.repeat(np.diff(pattern.indptr))[:, None]
        columns = self._numbers[pattern.indices][:, None]
        if len(rows):
            matrix.setValuesBlockedRCV(rows, columns, blocks.reshape(len(rows), -1), addv=True)
        matrix.assemble()
        diagonal = matrix.getDiagonal()
        diagonal.array[:] = np.where(diagonal.array > 0, (1 + _SHIFT) * diagonal.array, 1.0)
        matrix.setDiagonal(diagonal)
        return matrix


def _on_cells(layout: Layout, P: sp.bsr_array) -> tuple[sp.bsr_array, Indices]:
    """P with a row for each expanded unknown, and the global numbers of its aggregates."""
    comm, (block, count), ghosts = layout.comm, P.blocksize, layout.numbering()[layout.size :]
    first, total = first_index(comm, P.shape[1]) // count, comm.allreduce(P.shape[1])
    # Only the rows that other ranks want go into the matrix from which they fetch them.
    is_shared = layout.summed(np.ones(layout.size + len(ghosts)))[::block] > 1
    lengths = np.diff(P.indptr)
    at, starts = is_shared.repeat(lengths), np.r_[0, np.cumsum(lengths * is_shared)]
    offered = sp.bsr_array((P.data[at], P.indices[at] + first, starts), (layout.size, total))
    wanted = PETSc.IS().createGeneral(ghosts.astype(PETSc.IntType), PETSc.COMM_SELF)
    columns = PETSc.IS().createStride(total, 0, 1, PETSc.COMM_SELF)
    source = as_mat(comm, offered.tocsr(), P.shape[1])
    (fetched,) = source.createSubMatrices([wanted], [columns])
    theirs = sp.csr_array(fetched.getValuesCSR()[::-1], (len(ghosts), total)).tobsr((block, count))

    numbers = np.union1d(first + np.arange(P.shape[1] // count), theirs.indices)
    local = np.r_[
        P.indices + np.searchsorted(numbers, first), np.searchsorted(numbers, theirs.indices)
    ]
    starts = np.r_[P.indptr, P.indptr[-1] + theirs.indptr[1:]]
    blocks = np.concatenate([P.data, theirs.data])
    P = sp.bsr_array((blocks, local, starts), (layout.size + len(ghosts), len(numbers) * count))
    if layout.constraints is not None:
        P = (layout.constraints @ P.tocsr()).tobsr((block, count))
    return P, numbers.astype(PETSc.IntType)


def _incidence(nodes: Indices, count: int) -> sp.csr_array:
    """Which of so many nodes each cell has."""
    starts = np.arange(len(nodes) + 1, dtype=np.int32) * nodes.shape[1]
    return sp.csr_array((np.ones(nodes.size), nodes.ravel(), starts), (len(nodes), count))


def _block_pattern(P: sp.bsr_array) -> sp.csr_array:
    shape = tuple(size // block for size, block in zip(P.shape, P.blocksize, strict=True))
    return sp.csr_array((np.ones(len(P.indices)), P.indices, P.indptr), shape)

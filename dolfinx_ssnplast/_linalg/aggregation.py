"""The first step of algebraic multigrid below degree 1, taken without the matrix of degree 1.

GAMG would need that matrix, and would spend most of its time and memory on it. Here the nodes are
gathered into aggregates on the graph of the cells. A coarse function is a rigid-body motion of one
aggregate, times a smoothed indicator of it. The indicators add up to 1, so all rigid-body motions
stay in the coarse space.
"""

import ctypes
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .._arrays import Array, Indices, joined
from .._jit import libraries, specialized
from .._parallel import first_index
from .layout import Layout
from .operator import Operator
from .petsc import as_mat

_SMOOTHING = 0.95
"""The damping of the Jacobi step on the graph."""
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

        indicators, members = self._indicators(cells)
        P, self.modes = _prolongation(layout, indicators, members, modes)
        rows = P.tocsr()
        rows.eliminate_zeros()
        self.transfer = as_mat(comm, rows, self.modes.shape[1])

        self._P, self._numbers = self._on_cells(P)
        self._reach = cells @ _pattern(self._P)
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
        shared = (self._reach.indices, P.indptr, P.indices, P.data, pattern.indptr, pattern.indices)
        for cells, nodes in zip(self._operator.batches, self._nodes, strict=True):
            for part, K in cells.matrices():
                own = nodes[part], K, self._reach.indptr[first + part.start :]
                self._library.add_galerkin(len(K), *map(_pointer, (*own, *shared, blocks)))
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

    def _indicators(self, cells: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
        """The smoothed and the plain indicators of the aggregates, on the owned nodes."""
        layout = self._operator.layout
        if layout.constraints is not None:
            cells = cells @ layout.constraints[:: layout.block, :: layout.block]
        cells = cells[:, : layout.size // layout.block]
        graph = sp.csr_array(cells.T) @ cells
        graph.setdiag(0.0)
        totals = graph.sum(axis=1)
        # Nodes that are wholly fixed join no aggregate, so the indicators fall off towards them.
        is_free = layout.free().reshape(-1, layout.block).any(axis=1)
        graph.data *= is_free[graph.indices] * is_free.repeat(np.diff(graph.indptr))
        graph.eliminate_zeros()
        aggregate = np.full(len(is_free), -1, dtype=np.int32)
        arrays = graph.indptr, graph.indices, aggregate
        count = self._library.aggregate_nodes(len(aggregate), *map(_pointer, arrays))
        inside = np.flatnonzero(aggregate >= 0)
        shape = len(aggregate), count
        members = sp.csr_array((np.ones(len(inside)), (inside, aggregate[inside])), shape)
        spread = sp.diags_array(_SMOOTHING / totals.clip(1e-300)) @ (graph @ members)
        return sp.csr_array((1 - _SMOOTHING) * members + spread), members

    def _on_cells(self, P: sp.bsr_array) -> tuple[sp.bsr_array, Indices]:
        """P with a row for each expanded unknown, and the global numbers of its aggregates."""
        layout, (block, count) = self._operator.layout, P.blocksize
        ghosts = layout.numbering()[layout.size :].astype(PETSc.IntType)
        wanted = PETSc.IS().createGeneral(ghosts, PETSc.COMM_SELF)
        columns = PETSc.IS().createStride(P.shape[1], 0, 1, PETSc.COMM_SELF)
        (fetched,) = self.transfer.createSubMatrices([wanted], [columns])
        rows = sp.csr_array(fetched.getValuesCSR()[::-1], (len(ghosts), P.shape[1]))
        theirs = rows.tobsr((block, count))
        starts = np.r_[P.indptr, P.indptr[-1] + theirs.indptr[1:]]
        first, last = self.transfer.getOwnershipRangeColumn()
        mine = np.arange(first // count, last // count)
        numbers = np.union1d(mine, theirs.indices).astype(PETSc.IntType)
        local = np.searchsorted(numbers, np.r_[P.indices, theirs.indices])
        shape = (layout.size + len(ghosts), len(numbers) * count)
        P = sp.bsr_array((np.concatenate([P.data, theirs.data]), local, starts), shape)
        if layout.constraints is not None:
            P = (layout.constraints @ P.tocsr()).tobsr((block, count))
        P.indices, P.indptr = P.indices.astype(np.int32), P.indptr.astype(np.int32)
        return P, numbers


def _prolongation(
    layout: Layout, indicators: sp.csr_array, members: sp.csr_array, modes: Array
) -> tuple[sp.bsr_array, Array]:
    """The coarse functions on the owned nodes, by global numbers, and the modes in their terms."""
    block, count, (nodes, aggregates) = layout.block, len(modes), members.shape
    motions = modes.T.reshape(nodes, block * count)
    # Each aggregate turns about its own centre, so a rotation of the body also translates it.
    drift = np.zeros((aggregates, count, count))
    means = (members.T @ motions) / members.sum(axis=0)[:, None]
    drift[:, :block, block:] = means.reshape(aggregates, block, count)[:, :, block:]

    node = np.arange(nodes).repeat(np.diff(indicators.indptr))
    weights = layout.free().reshape(nodes, block).take(node, axis=0) * indicators.data[:, None]
    blocks = motions.take(node, axis=0).reshape(-1, block, count)
    blocks -= drift[:, :block].take(indicators.indices, axis=0)
    blocks *= weights[:, :, None]
    columns = indicators.indices + first_index(layout.comm, aggregates)
    shape = layout.size, layout.comm.allreduce(aggregates) * count
    P = sp.bsr_array((blocks, columns, indicators.indptr), shape)
    return P, (np.eye(count) + drift).reshape(-1, count).T


def _incidence(nodes: Indices, count: int) -> sp.csr_array:
    """Which of so many nodes each cell has."""
    starts = np.arange(len(nodes) + 1, dtype=np.int32) * nodes.shape[1]
    return sp.csr_array((np.ones(nodes.size), nodes.ravel(), starts), (len(nodes), count))


def _pattern(P: sp.bsr_array) -> sp.csr_array:
    shape = tuple(size // block for size, block in zip(P.shape, P.blocksize, strict=True))
    return sp.csr_array((np.ones(len(P.indices)), P.indices, P.indptr), shape)


def _pointer(array: Any) -> ctypes.c_void_p:
    """To the entries as C has them: int32 or double. The pointer keeps a copy alive."""
    kind = np.int32 if array.dtype.kind == "i" else float
    return np.ascontiguousarray(array, kind).ctypes.data_as(ctypes.c_void_p)

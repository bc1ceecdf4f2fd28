"""A coarse space below degree 1.

The nodes are gathered into aggregates on the graph of the cells. A coarse function is a rigid-body
motion of one aggregate, times a smoothed indicator of it. The indicators add up to 1, so all
rigid-body motions stay in the coarse space.
"""

import ctypes

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .._runtime.arrays import Array
from .._runtime.jit import Pattern, pointer
from .layout import Layout

_SMOOTHING = 0.95
"""The damping of the Jacobi step on the graph."""


class Prolongation:
    """P, as the context of a PETSc matrix. Aggregates stay within a rank, and so does P.

    Its block for a node and an aggregate is indicator * motions * (I - drift). A cycle is bound by
    the traffic to memory, so it applies these factors and not their product.

    Args:
        library: Compiled from aggregation.c.
        layout: The unknowns of degree 1.
        cells: Which expanded nodes each cell has.
        modes: The translations and then the rotations, shape (modes, owned unknowns).

    Attributes:
        coarse_modes: The same motions in the coarse space.
    """

    def __init__(
        self, library: ctypes.CDLL, layout: Layout, cells: sp.csr_array, modes: Array
    ) -> None:
        indicators, members = _indicators(library, layout, cells)
        block, count, (nodes, aggregates) = layout.block, len(modes), members.shape
        self._library, self._indicators, self._block = library, indicators, block
        self.shape = layout.size, aggregates * count
        motions = modes.T.copy()
        # Each aggregate turns about its own centre, so a rotation of the body also translates it.
        means = (members.T @ motions.reshape(nodes, block * count)) / members.sum(axis=0)[:, None]
        self._drift = means.reshape(aggregates, block, count)[:, :, block:].copy()
        coarse = np.tile(np.eye(count), (aggregates, 1, 1))
        coarse[:, :block, block:] = self._drift
        self.coarse_modes = coarse.reshape(-1, count).T
        motions[layout.fixed] = 0.0
        self._motions = motions.reshape(nodes, block, count)
        self._factors = Pattern(indicators), pointer(indicators.data), pointer(motions)

    def matrix(self) -> sp.bsr_array:
        """This rank's rows and columns."""
        indicators, block = self._indicators, self._block
        blocks = self._motions.repeat(np.diff(indicators.indptr), axis=0)
        is_free = np.einsum("kii->ki", blocks[:, :, :block])[:, :, None]
        blocks[:, :, block:] -= is_free * self._drift.take(indicators.indices, axis=0)
        blocks *= indicators.data[:, None, None]
        return sp.bsr_array((blocks, indicators.indices, indicators.indptr), self.shape)

    def multAdd(self, _: PETSc.Mat, coarse: PETSc.Vec, start: PETSc.Vec, fine: PETSc.Vec) -> None:
        amplitudes = coarse.array_r.reshape(-1, len(self.coarse_modes)).copy()
        shifts, turns = np.hsplit(amplitudes, [self._block])
        shifts -= np.einsum("air,ar->ai", self._drift, turns)
        start.copy(fine)
        self._library.add_prolonged(*self._factors, pointer(amplitudes), pointer(fine.array))

    def multTranspose(self, _: PETSc.Mat, fine: PETSc.Vec, coarse: PETSc.Vec) -> None:
        coarse.zeroEntries()
        amplitudes = coarse.array.reshape(-1, len(self.coarse_modes))
        self._library.add_restricted(*self._factors, pointer(fine.array_r), pointer(amplitudes))
        shifts, turns = np.hsplit(amplitudes, [self._block])
        turns -= np.einsum("air,ai->ar", self._drift, shifts)


def _indicators(
    library: ctypes.CDLL, layout: Layout, cells: sp.csr_array
) -> tuple[sp.csr_array, sp.csr_array]:
    """The smoothed and the plain indicators of the aggregates, on the owned nodes."""
    block, owned = layout.block, layout.size // layout.block
    if layout.constraints is not None:
        cells = cells @ layout.constraints[::block, ::block]
    # The weight of an edge of the graph counts the cells that its two nodes share.
    around = sp.csr_array(cells.T)[:owned]
    weight = around @ around.sum(axis=0)
    of_neighbours = weight - around.power(2).sum(axis=1)
    # On the ragged edge of a rank's part, a node can be without neighbours.
    step = _SMOOTHING / np.where(of_neighbours > 1e-10, of_neighbours, np.inf)
    # Nodes that are wholly fixed join no aggregate, so the indicators fall off towards them.
    around.data *= layout.free().reshape(-1, block).any(axis=1).repeat(np.diff(around.indptr))
    around.eliminate_zeros()
    cells = sp.csr_array(around.T)

    aggregate = np.full(owned, -1, dtype=np.int32)
    count = library.aggregate_nodes(Pattern(cells), Pattern(around), pointer(aggregate))
    is_member = aggregate >= 0
    starts = np.r_[0, np.cumsum(is_member)].astype(np.int32)
    members = sp.csr_array((np.ones(starts[-1]), aggregate[is_member], starts), (owned, count))

    spread, kept = around @ (cells @ members), members.copy()
    spread.data *= step.repeat(np.diff(spread.indptr))
    kept.data *= (1 - step * weight)[is_member]
    return kept + spread, members

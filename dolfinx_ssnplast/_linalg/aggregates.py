"""Coarse spaces below degree 1.

The nodes are gathered into aggregates on a graph. A coarse function is a rigid-body motion of one
aggregate, times a smoothed indicator of it. The indicators add up to 1, so all rigid-body motions
stay in the coarse space.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from .._runtime.arrays import Array, Indices, Mask
from .._runtime.jit import Pattern, library, pointer, specialized
from .._runtime.parallel import first_index
from .nodes import Nodes
from .sparse import BlockMatrix, Projection

_SMOOTHING = 0.95
"""The damping of the Jacobi step on the graph."""
_ABSENT = -2


@dataclass(frozen=True)
class Grid:
    """A matrix, with what it takes to coarsen it.

    Attributes:
        graph: This rank's share of the weights with which nodes are neighbours.
        motions: The translations and then the rotations, shape (nodes, block, modes).
        is_moving: The nodes that are not wholly held. The others join no aggregate, so that the
            indicators fall off towards them.
    """

    matrix: BlockMatrix
    graph: sp.csr_array
    motions: Array
    is_moving: Mask


def aggregated(grid: Grid) -> tuple[Projection, Grid]:
    """The next coarser grid, and the way to it. Collective."""
    nodes, modes = grid.matrix.nodes, grid.motions.shape[2]
    count, number = _aggregates(grid)
    first, total = first_index(nodes.comm, count), nodes.comm.allreduce(count)
    is_member = number >= 0
    starts = np.r_[0, np.cumsum(is_member)].astype(np.int32)
    members = sp.csr_array((np.ones(starts[-1]), number[is_member], starts), (nodes.size, total))
    indicators = _smoothed(grid, members)

    is_ghost = (indicators.indices < first) | (indicators.indices >= first + count)
    ghosts = np.unique(indicators.indices[is_ghost])
    coarse = Nodes(nodes.comm, count, ghosts)

    def renumbered(matrix: sp.csr_array) -> sp.csr_array:
        local = matrix.indices - first
        at = np.flatnonzero((local < 0) | (local >= count))
        local[at] = count + np.searchsorted(ghosts, matrix.indices[at])
        return sp.csr_array(
            (matrix.data, coarse.place[local], matrix.indptr), (nodes.size, coarse.size)
        )

    members, indicators = renumbered(members), renumbered(indicators)
    # Each aggregate turns about its own centre, so a rotation of the body also translates it.
    dim = 2 if modes == 3 else 3
    levers = np.c_[
        grid.motions[:, :dim, dim:].reshape(nodes.size, dim * (modes - dim)), np.ones(nodes.size)
    ]
    sums = members.T @ (levers * nodes.is_owned[:, None])
    coarse.accumulate(sums)
    drift = (sums[:, :-1] / sums[:, -1:]).reshape(-1, dim, modes - dim)
    motions = np.tile(np.eye(modes), (coarse.size, 1, 1))
    motions[:, :dim, dim:] = drift
    weights = grid.motions.repeat(np.diff(indicators.indptr), axis=0)
    weights[:, :dim, dim:] -= drift.take(indicators.indices, axis=0)
    weights *= indicators.data[:, None, None]
    projection = Projection(grid.matrix, indicators, coarse, weights)
    graph = sp.csr_array(members.T) @ (grid.graph @ members)
    return projection, Grid(projection.coarse, graph, motions, np.ones(coarse.size, dtype=bool))


def _aggregates(grid: Grid) -> tuple[int, Indices]:
    """How many this rank makes of its owned nodes, and the global one of each node or -1."""
    nodes, source = grid.matrix.nodes, specialized(Path(__file__), ABSENT=_ABSENT)
    own = np.where(nodes.is_owned & grid.is_moving, -1, _ABSENT).astype(np.int32)
    count = library(nodes.comm, source, grid.matrix.cache).aggregate_nodes(
        Pattern(grid.graph), pointer(own)
    )
    shifted = np.where(own < 0, 0.0, first_index(nodes.comm, count) + own + 1.0)[:, None]
    nodes.accumulate(shifted)
    return count, shifted[:, 0].astype(np.int32) - 1


def _smoothed(grid: Grid, members: sp.csr_array) -> sp.csr_array:
    nodes, graph = grid.matrix.nodes, grid.graph
    weights = np.c_[graph.sum(axis=1), graph.diagonal()].astype(float)
    nodes.accumulate(weights)
    whole, of_neighbours = weights[:, 0], weights[:, 0] - weights[:, 1]
    step = grid.is_moving * _SMOOTHING / np.where(of_neighbours > 1e-10, of_neighbours, np.inf)
    spread, kept = nodes.accumulated_rows(graph @ members), members.copy()
    spread.data *= step.repeat(np.diff(spread.indptr))
    kept.data *= (1 - step * whole).repeat(np.diff(kept.indptr))
    return sp.csr_array(kept + spread)

"""The conforming functions of an hp mesh, and what each of them is on each cell."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._elements.bases import corner_offsets
from .._runtime.arrays import Array, Indices, joined
from .forest import Entities, Forest
from .modes import mode_indices, restriction
from .roots import entity_index, entity_kinds


def by_degree(degrees: Indices, index: Indices) -> Iterator[tuple[int, Indices]]:
    """Sort the cells of these numbers into groups of one degree."""
    for degree in np.unique(degrees[index]):
        yield int(degree), index[degrees[index] == degree]


class Numbering:
    """Numbers the scalar functions, called nodes, in the order of the first leaf that has each.

    An entity has the lowest degree of the cells that touch it. One that hangs has no nodes.

    Attributes:
        size: The number of nodes.
        first_nodes: Where the nodes of each leaf start, shape (leaves + 1,).
        first_rows: Where the functions of each leaf start in `prolongation`, likewise.
    """

    def __init__(self, forest: Forest, degrees: Indices) -> None:
        self.forest, self.degrees = forest, degrees
        numbers, is_hanging = forest.own.numbers, forest.masters >= 0
        kinds, of_cell = entity_kinds(forest.dim), np.broadcast_to(degrees[:, None], numbers.shape)
        lowest = np.full(len(forest.first_leaves), degrees.max())
        np.minimum.at(lowest, numbers.ravel(), of_cell.ravel())
        np.minimum.at(lowest, forest.masters[is_hanging], of_cell[is_hanging])
        # The functions of an edge reach across its faces, to the small cells that hang on those.
        dims = (kinds == 1).sum(axis=1)
        for face in np.flatnonzero(dims == 2) if forest.dim == 3 else ():
            for edge in np.flatnonzero((dims == 1) & ((kinds == kinds[face]).sum(axis=1) == 2)):
                np.minimum.at(lowest, numbers[:, edge], lowest[numbers[:, face]])
        self._bubbles = lowest - 1
        self._counts = np.zeros_like(lowest)
        self._counts[numbers] = self._bubbles[numbers] ** dims * ~is_hanging

        order = np.argsort(forest.first_leaves, kind="stable")
        self._starts = np.empty_like(lowest)
        self._starts[order] = np.cumsum(self._counts[order]) - self._counts[order]
        self.size = int(self._counts.sum())
        per_leaf = np.bincount(forest.first_leaves, self._counts, len(forest)).astype(int)
        self.first_nodes: Indices = np.r_[0, np.cumsum(per_leaf)]
        self.first_rows: Indices = np.r_[0, np.cumsum((degrees + 1) ** forest.dim)]

    def rows(self, degree: int, index: Indices) -> Indices:
        """The rows of `prolongation` for leaves of one degree, shape (leaves, functions)."""
        return self.first_rows[index, None] + np.arange((degree + 1) ** self.forest.dim)

    def nodes(
        self, degree: int, index: Indices, entities: Entities | None = None
    ) -> tuple[Indices, Array]:
        """The node that each function of some leaves is, and its sign; or else a sign of 0.

        Args:
            degree: That of the functions.
            index: The leaves.
            entities: `forest.parents`, to ask about the functions of the leaves' parents.
        """
        entities = entities or self.forest.own
        kinds, bubble = mode_indices(self.forest.dim, degree)
        at, is_free = np.ix_(index, entity_index(kinds)), kinds == 1
        number, flips, ranks = entities.numbers[at], entities.flips[at], entities.ranks[at]
        width = self._bubbles[number][:, :, None]
        exists = (number >= 0) & (self._counts[number] > 0) & ((bubble < width) | ~is_free).all(2)
        place = ((ranks[..., None] > ranks[..., None, :]) & is_free[:, None, :]).sum(axis=3)
        nodes = self._starts[number] + (bubble * width**place).sum(axis=2)
        return nodes * exists, np.where((bubble * flips).sum(axis=2) % 2, -1.0, 1.0) * exists

    @functools.cached_property
    def prolongation(self) -> sp.csr_array:
        """P, from nodes to the functions of all leaves.

        It holds the rules for orientation, for the lowest degree and for hanging entities.
        """
        rows, columns, values = [], [], []
        for degree, index in by_degree(self.degrees, np.arange(len(self.forest))):
            nodes, signs = self.nodes(degree, index)
            rows.append(self.rows(degree, index)[signs != 0])
            columns.append(nodes[signs != 0])
            values.append(signs[signs != 0])
            for row, column, value in self._hanging(degree, index):
                rows.append(row)
                columns.append(column)
                values.append(value)
        at = joined(rows, dtype=int), joined(columns, dtype=int)
        return sp.csr_array((joined(values), at), shape=(self.first_rows[-1], self.size))

    def _hanging(self, degree: int, index: Indices) -> Iterator[tuple[Indices, Indices, Array]]:
        """On a hanging entity, a leaf has what is left there of the functions of its parent."""
        forest = self.forest
        entities = entity_index(mode_indices(forest.dim, degree)[0])
        is_hanging = forest.masters[index][:, entities] >= 0
        for child, halves in enumerate(corner_offsets(forest.dim)):
            chosen = is_hanging.any(axis=1) & (forest.child[index] == child)
            if not chosen.any():
                continue
            factors = [sp.coo_array(restriction(degree, degree, half)) for half in halves]
            R = functools.reduce(functools.partial(sp.kron, format="coo"), factors)
            needed = is_hanging[chosen].any(axis=0)[R.row]
            own, parental, weight = R.row[needed], R.col[needed], R.data[needed]
            nodes, signs = self.nodes(degree, index[chosen], forest.parents)
            values = weight * signs[:, parental] * is_hanging[chosen][:, own]
            used = values != 0
            yield (
                self.rows(degree, index[chosen])[:, own][used],
                nodes[:, parental][used],
                values[used],
            )

    def set_from_cells(
        self, target: Array, degree: int, index: Indices, coefficients: Array
    ) -> None:
        """Set nodes, shape (nodes, k), from coefficients of shape (k, functions, leaves)."""
        nodes, signs = self.nodes(degree, index)
        target[nodes[signs != 0]] = (signs[:, :, None] * coefficients.T)[signs != 0]

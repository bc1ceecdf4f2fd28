"""The leaves of the forest, and how they touch."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from .._elements.bases import corner_offsets
from .._elements.geometry import Cells
from .._runtime.arrays import Array, Indices, Mask
from .roots import SIDE, Roots, entity_index, entity_kinds


@dataclass(frozen=True)
class Entities:
    """The entities of some cells. The arrays have the shape (cells, 3^d, ...).

    Attributes:
        numbers: Among the entities of all leaves, or -1 if no leaf has that entity.
        midpoints: In the frame of the root's entity that holds them.
        flips: Of that frame.
        ranks: Of that frame.
    """

    numbers: Indices
    midpoints: Indices
    flips: Mask
    ranks: Indices


class Forest:
    """Leaves in depth-first order. Those that share a face or an edge differ by one level at most.

    That balance lets an entity hang only on an entity of its cell's parent, which a coarser
    neighbour then has too. No entity hangs on one that is itself hanging.

    Attributes:
        root: Shape (leaves,).
        depth: Shape (leaves,).
        corner: The low corner in the root's integer coordinates, shape (leaves, d).
        side: In those coordinates, shape (leaves,).
        child: Which child of its parent each leaf is, as a row of `corner_offsets`.
        own: The entities of the leaves.
        parents: The entities of their parents.
        masters: The entity on which each entity of each leaf hangs, or -1, shape (leaves, 3^d).
        first_leaves: For each entity, the first leaf that has it.
    """

    def __init__(self, roots: Roots, root: Indices, depth: Indices, corner: Indices) -> None:
        self.roots, self.root, self.depth, self.corner = roots, root, depth, corner
        self.dim, self.side = roots.dim, SIDE >> depth
        keys, frames = self._keys(corner, self.side)
        known, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        self.own = Entities(numbers.reshape(keys.shape), *frames)
        self.first_leaves: Indices = first // keys.shape[1]

        halves = corner // self.side[:, None] % 2
        self.child: Indices = halves @ 2 ** np.arange(self.dim)[::-1]
        parent_side = np.minimum(2 * self.side, SIDE)
        keys, frames = self._keys(corner - halves * self.side[:, None], parent_side)
        found = np.searchsorted(known, keys).clip(max=len(known) - 1)
        self.parents = Entities(
            np.where((known[found] == keys) & (depth > 0)[:, None], found, -1), *frames
        )

        kinds = entity_kinds(self.dim)
        around = np.where(kinds == 2 * corner_offsets(self.dim)[:, None], kinds, 1)
        self.in_parent: Indices = entity_index(around)[self.child]
        masters = np.take_along_axis(self.parents.numbers, self.in_parent, axis=1)
        self.masters: Indices = np.where((around == 1).any(axis=2)[self.child], masters, -1)

    @classmethod
    def unrefined(cls, roots: Roots) -> "Forest":
        count = len(roots.cells)
        zeros = np.zeros((count, roots.dim), dtype=np.int64)
        return cls(roots, np.arange(count), zeros[:, 0], zeros)

    def __len__(self) -> int:
        return len(self.root)

    def refined(self, marked: Mask) -> tuple["Forest", Indices]:
        """Split the marked leaves and any that balance needs, and say where each came from."""
        if not marked.any():
            return self, np.arange(len(self))
        extended = (entity_kinds(self.dim) == 1).any(axis=1)
        while True:
            masters = self.masters[marked][:, extended]
            closed = marked | np.isin(self.own.numbers, masters[masters >= 0]).any(axis=1)
            if (closed == marked).all():
                break
            marked = closed
        counts = np.where(marked, 2**self.dim, 1)
        origin = np.arange(len(self)).repeat(counts)
        child = np.arange(len(origin)) - (np.cumsum(counts) - counts)[origin]
        corner = self.corner[origin] + corner_offsets(self.dim)[child] * (
            self.side[origin, None] // 2
        )
        return Forest(self.roots, self.root[origin], (self.depth + marked)[origin], corner), origin

    def boxes(self, index: Indices) -> tuple[Array, Array]:
        """The low corners and the sides of leaves in the reference cells of their roots."""
        return self.corner[index] / SIDE, self.side[index] / SIDE

    @functools.cached_property
    def cells(self) -> Cells:
        """The geometry of all leaves."""
        index = np.arange(len(self))
        return self.roots.children(index, self.root, *self.boxes(index))

    def leaves_at(self, root: Indices, X: Array) -> tuple[Indices, Array]:
        """The leaves that hold reference points of roots, and the points' coordinates in them."""
        point = (X * SIDE).astype(np.int64).clip(0, SIDE - 1)
        leaves = np.zeros(len(root), dtype=int)
        for depth in np.unique(self.depth):
            level, side = np.flatnonzero(self.depth == depth), SIDE >> int(depth)
            known = _packed(self.root[level], self.corner[level])
            order, wanted = np.argsort(known), _packed(root, point - point % side)
            found = order[np.searchsorted(known[order], wanted).clip(max=len(level) - 1)]
            leaves = np.where(known[found] == wanted, level[found], leaves)
        corner, sides = self.boxes(leaves)
        return leaves, (X - corner) / sides[:, None]

    def _keys(
        self, corner: Indices, side: Indices
    ) -> tuple[npt.NDArray[Any], tuple[Indices, Mask, Indices]]:
        """An entity is known by its midpoint, but for a vertex at the midpoint of a larger one."""
        kinds = entity_kinds(self.dim)
        X = corner[:, None] + kinds * (side[:, None, None] // 2)
        entities, midpoints, flips, ranks = self.roots.canonical(self.root[:, None], X)
        return _packed(2 * entities + (kinds != 1).all(axis=1), midpoints), (
            midpoints,
            flips,
            ranks,
        )


def _packed(number: Indices, coordinates: Indices) -> npt.NDArray[Any]:
    """Rows of integers as byte strings, which NumPy can sort and search."""
    rows = np.concatenate([number[..., None], coordinates], axis=-1).astype(">u4")
    return np.ascontiguousarray(rows).view(f"S{4 * rows.shape[-1]}")[..., 0]

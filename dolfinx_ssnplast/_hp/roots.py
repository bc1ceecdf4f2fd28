"""The user's mesh, whose cells are the roots of the forest, on every rank."""

import functools
import itertools
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, MeshTags

from .._elements.bases import corner_offsets
from .._elements.geometry import Cells, coordinate_map, mesh_cells, owned_cells
from .._elements.tables import Points, gauss_line
from .._runtime.arrays import Array, Indices, Mask, joined

MAX_DEPTH = 30
SIDE = 2 ** (MAX_DEPTH + 1)
"""A root's side in integer coordinates, in which the midpoints of the deepest cells are whole."""


@functools.cache
def entity_kinds(dim: int) -> Indices:
    """The kinds of all entities of a cell, shape (3^dim, dim)."""
    return np.array(list(itertools.product(range(3), repeat=dim)))


def entity_index(kinds: Indices) -> Indices:
    """The inverse of `entity_kinds`, for kinds along the last axis."""
    return kinds @ 3 ** np.arange(kinds.shape[-1])[::-1]


def face_index(dim: int, axis: int, side: int) -> int:
    """The entity that is the low (0) or high (1) face across an axis."""
    return int(entity_index(np.where(np.arange(dim) == axis, 2 * side, 1)))


class Roots:
    """The cells in the order of the mesh's input, which no number of ranks changes.

    Each entity has a frame that all cells around it agree on: its origin is the vertex with the
    lowest number, and its axes are ordered by the numbers of the vertices that they lead to.

    Attributes:
        entities: Global numbers, shape (roots, 3^d).
        flips: Whether the entity's frame reverses an axis of the cell, shape (roots, 3^d, d).
        ranks: Which axis of that frame each axis of the cell is, in the same shape.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self._owned = owned_cells(mesh)
        original = self.comm.allgather(np.asarray(mesh.topology.original_cell_index)[self._owned])
        self._order = np.argsort(np.concatenate(original), kind="stable")
        start = sum(map(len, original[: self.comm.rank]))
        self.of_owned: Indices = np.argsort(self._order)[start : start + len(self._owned)]
        mine = mesh_cells(mesh, self._owned)
        anchors, offsets = self.replicated(mine.anchors), self.replicated(mine.offsets)
        self.cells = Cells(np.arange(len(self._order)), mine.basis, anchors, offsets)
        # basix numbers the vertices with the first axis running fastest.
        corners = corner_offsets(self.dim) @ 2 ** np.arange(self.dim)
        nodes = mesh.geometry.dofmaps[0][self._owned][:, coordinate_map(mesh)[1].argmax(1)[corners]]
        vertices = self.replicated(np.asarray(mesh.geometry.input_global_indices)[nodes].T).T
        self.entities, self.flips, self.ranks = _frames(vertices, self.dim)

    def replicated(self, owned: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """From values on the owned cells to values on all roots, along the last axis."""
        return np.concatenate(self.comm.allgather(owned), axis=-1)[..., self._order]

    def canonical(self, root: Indices, X: Indices) -> tuple[Indices, Indices, Mask, Indices]:
        """Name integer points, shape (..., d), in a way that does not depend on their root.

        Returns:
            The smallest entity that holds each point; the point's coordinates in the frame of that
            entity; and the `flips` and `ranks` of the frame.
        """
        kinds = (X > 0).astype(int) + (X == SIDE)
        at = root, entity_index(kinds)
        flips, ranks = self.flips[at], self.ranks[at]
        coordinates = np.empty_like(X)
        np.put_along_axis(coordinates, ranks, np.where(flips, SIDE - X, X) * (kinds == 1), axis=-1)
        return self.entities[at], coordinates, flips, ranks

    def children(self, index: Indices, root: Indices, corner: Array, side: Array) -> Cells:
        """The cells that are the images of boxes in the reference cells of roots."""
        parents, nodes = self.cells[root], self.cells.basis.nodes.coordinates
        anchors = parents.positions(Points(corner, one_per_cell=True))[:, 0]
        # Differences of positions would lose the digits of a tiny cell. Integrals of J do not.
        offsets = np.zeros(parents.offsets.shape)
        points, weights = gauss_line((self.dim * parents.basis.degree + 1) // 2)
        for a, node in enumerate(nodes):
            for t, weight in zip(points, weights, strict=True):
                J = parents.jacobians(Points(corner + t * np.outer(side, node), one_per_cell=True))
                offsets[:, a] += weight * side * np.einsum("ikc,k->ic", J[:, :, 0], node)
        return Cells(index, parents.basis, anchors, offsets)

    def tagged_faces(self, tags: MeshTags) -> Indices:
        """Rows of (root, entity index, tag), on every rank."""
        topology, cell = self.mesh.topology, self.mesh.basix_cell()
        topology.create_connectivity(self.dim, self.dim - 1)
        facets = topology.connectivity(self.dim, self.dim - 1).array.reshape(-1, 2 * self.dim)
        centres = basix.geometry(cell)[basix.topology(cell)[-2]].mean(axis=1)
        faces, rows = entity_index(np.rint(2 * centres).astype(int)), []
        for tag in np.unique(tags.values):
            is_tagged = np.isin(facets[self._owned], tags.indices[tags.values == tag])
            cells, local = np.nonzero(is_tagged)
            rows.append(np.c_[self.of_owned[cells], faces[local], np.full(len(cells), tag)])
        return np.concatenate(self.comm.allgather(joined(rows, 3, dtype=int)))


def _frames(vertices: Indices, dim: int) -> tuple[Indices, Mask, Indices]:
    """The entities and their frames, from vertex numbers of shape (roots, 2^d) in grid order."""
    corners, kinds, every = corner_offsets(dim), entity_kinds(dim), np.arange(len(vertices))
    names = np.empty((len(vertices), len(kinds), 1 + dim), dtype=np.int64)
    flips = np.empty((len(vertices), len(kinds), dim), dtype=bool)
    ranks = np.empty(flips.shape, dtype=np.int8)
    for e, kind in enumerate(kinds):
        members = np.flatnonzero(((kind == 1) | (2 * corners == kind)).all(axis=1))
        origin = members[vertices[:, members].argmin(axis=1)]
        neighbours = vertices[every[:, None], origin[:, None] ^ 2 ** np.arange(dim)[::-1]]
        neighbours = np.where(kind == 1, neighbours, np.iinfo(np.int64).max)
        flips[:, e] = corners[origin] * (kind == 1)
        ranks[:, e] = neighbours.argsort(axis=1, kind="stable").argsort(axis=1)
        names[:, e] = np.c_[vertices[every, origin], np.sort(neighbours, axis=1)]
    entities = np.unique(names.reshape(-1, 1 + dim), axis=0, return_inverse=True)[1]
    return entities.reshape(len(vertices), -1), flips, ranks

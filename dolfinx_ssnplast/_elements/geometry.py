"""The maps from the reference cell to the cells of a mesh."""

import functools
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import Mesh

from .._runtime.arrays import Array, Indices
from .bases import Basis, geometry_basis
from .models import Model
from .tables import TENSOR_CELLS, Points

_AFFINE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Cells:
    """Some cells, each the image of the reference cell under x = anchor + sum_a offset_a N_a.

    Attributes:
        index: Their numbers, shape (cells,).
        basis: The N_a.
        anchors: Shape (gdim, cells).
        offsets: Shape (gdim, nodes, cells). Apart from the anchor, a tiny cell keeps its digits.
    """

    index: Indices
    basis: Basis
    anchors: Array
    offsets: Array

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, part: slice | Indices) -> "Cells":
        return Cells(self.index[part], self.basis, self.anchors[:, part], self.offsets[:, :, part])

    def positions(self, points: Points) -> Array:
        """x, shape (gdim, points, cells)."""
        return self.anchors[:, None] + self.basis.at(points)(self.offsets)[:, 0]

    def jacobians(self, points: Points) -> Array:
        """dx_i / dX_k, shape (i, k, points, cells)."""
        return self.basis.at(points, self.basis.gradient_rows)(self.offsets)

    @functools.cached_property
    def are_affine(self) -> bool:
        J = self.jacobians(self.basis.nodes)
        size = np.abs(J[:, :, 0]).max(axis=(0, 1))
        return bool((np.abs(J - J[:, :, :1]) <= _AFFINE_TOLERANCE * size).all())


def mesh_cells(mesh: Mesh, index: Indices) -> Cells:
    """Cells of a DOLFINx mesh, by their local numbers."""
    cmap, geometry = mesh.geometry.cmaps[0], mesh.geometry
    basis = geometry_basis(mesh.basix_cell(), cmap.degree, int(cmap.variant))
    nodes = geometry.dofmaps[0].take(index, axis=0).T
    x = np.array([geometry.x[:, k][nodes] for k in range(geometry.dim)])
    return Cells(index, basis, x[:, 0].copy(), x - x[:, :1])


def owned_cells(mesh: Mesh) -> Indices:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def adjugate(J: Array) -> tuple[Array, Array]:
    """The adjugates and determinants of matrices of shape (d, d, ...)."""
    if len(J) == 2:
        result = np.array([[J[1, 1], -J[0, 1]], [-J[1, 0], J[0, 0]]])
    else:
        result = np.array([np.cross(J[:, k - 2], J[:, k - 1], axis=0) for k in range(3)])
    return result, (result[0] * J[:, 0]).sum(axis=0)


class Metric:
    """What derivatives and integrals need to know at some points of some cells.

    Attributes:
        rows: The rows of a basis table that `inverse` combines.
        inverse: dX_k / dx_j, shape (k, j, points, cells). Axisymmetry adds 1 / r as a last
            diagonal entry, and the values as a last row, which yields the hoop strain.
        volume: |det J|, times 2 pi r in axisymmetry, shape (points, cells).
    """

    def __init__(self, cells: Cells, points: Points, model: Model) -> None:
        self.rows = cells.basis.gradient_rows
        is_compact = cells.are_affine and not model.is_axisymmetric
        J = cells.jacobians(_origin(cells.basis.dim) if is_compact else points)
        inverse, determinant = adjugate(J)
        self.inverse, self.volume = inverse / determinant, np.abs(determinant)
        if model.is_axisymmetric:
            r = cells.positions(points)[0]
            on_axis = r <= 1e-9 * np.abs(cells.offsets[0]).max(axis=0)
            self.rows += (0,)
            self.volume *= 2 * np.pi * r
            self.inverse = np.pad(self.inverse, [(0, 1), (0, 1), (0, 0), (0, 0)])
            self.inverse[2, 2] = 1 / np.where(on_axis, np.inf, r)
            self.inverse[:2, 2] = self.inverse[:2, 0] * on_axis  # There u_r / r is du_r / dr.

    def gradients(self, derivatives: Array) -> Array:
        """From a table's rows, shape (i, k, points, cells), to du_i / dx_j in the same shape."""
        return np.einsum("ikqc,kjqc->ijqc", derivatives, self.inverse)


@functools.cache
def _origin(dim: int) -> Points:
    return Points(np.zeros((1, dim)))


def check_cells(cells: Cells, points: Points, model: Model) -> None:
    """Refuse cells whose map folds or collapses. Clockwise cells are fine."""
    if not np.isfinite(cells.offsets).all():
        raise ValueError("The mesh has coordinates that are NaN or infinite.")
    probes = [_origin(model.gdim)] * 2 if cells.are_affine else [points, cells.basis.nodes]
    inside, at_nodes = (adjugate(cells.jacobians(probe))[1] for probe in probes)
    size = np.abs(cells.offsets).max(axis=(0, 1)).clip(1e-100)
    scale = np.sign(inside.sum(axis=0)) / size**model.gdim
    is_bad = ((inside * scale).min(axis=0) <= 1e-13) | ((at_nodes * scale).min(axis=0) < -1e-10)
    if is_bad.any():
        raise ValueError(_inverted(cells.anchors[:, is_bad.argmax()]))
    if model.is_axisymmetric:
        r = cells.anchors[0] + cells.offsets[0]
        if (r < -1e-9 * np.abs(cells.offsets[0]).max(axis=0)).any():
            raise ValueError(f"An axisymmetric mesh needs x[0] = r >= 0, but reaches {r.min():g}.")


def check_folds(mesh: Mesh) -> None:
    """Refuse simplices that lie on the same side of the facet that they share.

    An inverted simplex looks like any clockwise one, until it is compared with its neighbours.
    """
    tdim, topology = mesh.topology.dim, mesh.topology
    cells = mesh_cells(mesh, np.arange(len(mesh.geometry.dofmaps[0])))
    if mesh.basix_cell() in TENSOR_CELLS or not len(cells):
        return
    inverse, determinant = adjugate(cells.offsets[:, 1 : tdim + 1])
    # The gradient of a vertex's hat function is the inner normal of the facet opposite it.
    normals = np.concatenate([-inverse.sum(axis=0, keepdims=True), inverse]) * np.sign(determinant)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    facets = topology.connectivity(tdim, tdim - 1).array.reshape(-1, tdim + 1).T
    opposite = [set(range(tdim + 1)) - set(f) for f in basix.topology(mesh.basix_cell())[-2]]
    normals = normals[[vertex.pop() for vertex in opposite]]
    sums = np.array([np.bincount(facets.ravel(), normals[:, j].ravel()) for j in range(tdim)])
    is_folded = (np.linalg.norm(sums, axis=0) > 1.5)[facets].any(axis=0)
    if is_folded.any():
        raise ValueError(_inverted(cells.anchors[:, is_folded.argmax()]))


def _inverted(corner: Array) -> str:
    return (
        f"The mesh has an inverted or degenerate cell, with a vertex at {corner.tolist()}. "
        "Repair the mesh."
    )

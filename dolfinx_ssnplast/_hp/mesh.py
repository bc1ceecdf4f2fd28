"""Meshes with hanging nodes and a degree for each cell."""

import copy

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from .._elements.geometry import adjugate
from .._elements.tables import TENSOR_CELLS, Points
from .._elements.validation import check_cell_type, check_degree, check_mesh
from .._runtime.arrays import Array, Indices, Mask, is_integer
from .._runtime.parallel import shared_errors
from .forest import Forest
from .roots import MAX_DEPTH, Roots


class HpMesh:
    """A locally refined mesh with a degree for each cell. It never changes: methods make new ones.

    All ranks hold all cells, in the same order, and must make the same calls.

    Args:
        mesh: Quadrilaterals or hexahedra. Children follow the maps of their parents.
        degree: The degree of all cells.
    """

    def __init__(self, mesh: Mesh, degree: int = 2) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a DOLFINx mesh, not a {type(mesh).__name__}.")
        check_cell_type(mesh)
        if mesh.basix_cell() not in TENSOR_CELLS:
            raise ValueError(
                "Adaptivity needs a mesh of quadrilaterals or hexahedra, not of simplices or other "
                f"cells: this one has the cell type {mesh.topology.cell_name()}."
            )
        check_mesh(mesh)
        if not is_integer(degree):
            raise TypeError(f"degree must be an integer, not {degree!r}.")
        check_degree(mesh.basix_cell(), degree)
        self._forest = Forest.unrefined(Roots(mesh))
        self._degrees: Indices = np.full(len(self._forest), degree)

    def __len__(self) -> int:
        return len(self._forest)

    @property
    def degrees(self) -> Indices:
        """The degree of each cell."""
        return self._degrees.copy()

    @property
    def depths(self) -> Indices:
        """How many times each cell has been halved."""
        return self._forest.depth.copy()

    @property
    def midpoints(self) -> Array:
        """Shape (cells, gdim)."""
        return self._forest.cells.positions(self._centre())[:, 0].T

    @property
    def sizes(self) -> Array:
        """For each cell, the side h of a square or cube of about its volume."""
        determinants = adjugate(self._forest.cells.jacobians(self._centre()))[1][0]
        return np.abs(determinants) ** (1 / self._forest.dim)

    def refine(self, cells: npt.ArrayLike) -> "HpMesh":
        """Halve cells along each axis, and also any neighbour that would be two levels coarser.

        Args:
            cells: Their numbers, or a mask over all cells.
        """
        marked = self._mask(cells)
        if (self._forest.depth[marked] >= MAX_DEPTH).any():
            raise ValueError(f"A cell cannot be refined past the greatest depth, {MAX_DEPTH}.")
        return changed(self, marked, self._degrees)[0]

    def raise_degree(self, cells: npt.ArrayLike, by: int = 1) -> "HpMesh":
        """Raise the degree of cells, given by their numbers or by a mask. `by` may be negative."""
        if not is_integer(by):
            raise TypeError(f"by must be an integer, not {by!r}.")
        degrees = self._degrees + by * self._mask(cells)
        for degree in (degrees.min(), degrees.max()):
            check_degree(self._forest.roots.mesh.basix_cell(), degree)
        return changed(self, np.zeros(len(self), dtype=bool), degrees)[0]

    def _centre(self) -> Points:
        return Points(np.full((1, self._forest.dim), 0.5))

    def _mask(self, cells: npt.ArrayLike) -> Mask:
        comm, mask = self._forest.roots.comm, np.zeros(len(self), dtype=bool)
        with shared_errors(comm):
            given = np.asarray(cells)
            if given.dtype == bool and given.shape == mask.shape:
                mask[:] = given
            elif given.dtype.kind in "iu" and ((given >= 0) & (given < len(self))).all():
                mask[given] = True
            elif given.size:
                raise ValueError(
                    f"cells must be a mask of length {len(self)}, or cell numbers below that."
                )
        if len(set(comm.allgather(np.packbits(mask).tobytes()))) > 1:
            raise ValueError("cells must be the same on every rank.")
        return mask


def forest_of(mesh: HpMesh) -> Forest:
    """What the package reads of a mesh, and users need not see."""
    return mesh._forest


def changed(mesh: HpMesh, split: Mask, degrees: Indices) -> tuple[HpMesh, Indices]:
    """The mesh with these splits and degrees, and for each of its cells the old one."""
    new = copy.copy(mesh)
    new._forest, origin = mesh._forest.refined(split)
    new._degrees = degrees[origin]
    return new, origin

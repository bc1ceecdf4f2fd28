"""This rank's part of an hp space."""

from typing import ClassVar

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from .._elements.scheme import Element
from .._elements.space import Batch, Space, in_batches
from .._linalg.layout import Layout
from .._runtime.arrays import Array, Indices, joined
from .._runtime.parallel import lasting_comm
from .modes import hierarchical_basis, interpolate, mode_indices
from .numbering import Numbering, by_degree


class HpSpace(Space):
    """Each rank takes a stretch of the leaves, and the nodes that they are the first to have.

    Args:
        numbering: The nodes.
        like: A space whose leaves and batches to take.

    Attributes:
        owned: This rank's nodes among all.
    """

    # Jacobi smoothing suits a hierarchical basis less well than a nodal one.
    direct_up_to: ClassVar[dict[int, int]] = {2: 400_000, 3: 10_000}

    def __init__(self, numbering: Numbering, like: "HpSpace | None" = None) -> None:
        forest, degrees = numbering.forest, numbering.degrees
        comm, cell = lasting_comm(forest.roots.comm), forest.cells.basis.cell
        self.numbering = numbering
        self._leaves: slice = like._leaves if like else _stretch(comm, numbering.first_rows)
        first, last = self._leaves.start, self._leaves.stop
        if like:
            groups = [batch.cells.index for batch in like.batches]
        else:
            groups = []
            for degree, index in by_degree(degrees, np.arange(first, last)):
                groups += in_batches(index, hierarchical_basis(cell, degree))
        batches, top = [], numbering.first_rows[first]
        for index in groups:
            degree = int(degrees[index[0]])
            rows = numbering.rows(degree, index).T - top
            batches.append(Batch(forest.cells[index], hierarchical_basis(cell, degree), rows))

        self.owned = owned = slice(*numbering.first_nodes[[first, last]])
        P = numbering.prolongation[top : numbering.first_rows[last]]
        ghosts = np.unique(P.indices[(P.indices < owned.start) | (P.indices >= owned.stop)])
        local = np.r_[np.arange(owned.start, owned.stop), ghosts]
        constraints = sp.kron(P[:, local], sp.eye_array(forest.dim), format="csr")
        layout = Layout(comm, forest.dim, int(owned.stop - owned.start), ghosts, constraints)
        super().__init__(layout, batches, int(degrees.max()))

    def affine_functions(self) -> Array:
        dim = self.layout.block
        functions = np.zeros((self.numbering.size, 1 + dim))
        for batch in self.batches:
            x, degree = batch.cells.positions(batch.basis.nodes), batch.basis.degree
            coefficients = interpolate(degree, dim, np.concatenate([np.ones_like(x[:1]), x]))
            self.numbering.set_from_cells(functions, degree, batch.cells.index, coefficients)
        return functions[self.owned].T

    def _lowered(self, degree: int) -> tuple[Space, sp.csr_array]:
        fine = self.numbering
        coarse = HpSpace(Numbering(fine.forest, np.minimum(fine.degrees, degree)), like=self)
        # The coarse functions are among the fine ones.
        twin = np.full(fine.size, -1)
        for batch, low in zip(self.batches, coarse.batches, strict=True):
            bubbles = mode_indices(fine.forest.dim, batch.basis.degree)
            is_shared = ((bubbles[1] < low.basis.degree - 1) | (bubbles[0] != 1)).all(axis=1)
            nodes, signs = coarse.numbering.nodes(low.basis.degree, low.cells.index)
            fine_nodes = fine.nodes(batch.basis.degree, batch.cells.index)[0][:, is_shared]
            twin[fine_nodes[signs != 0]] = nodes[signs != 0]
        twin = twin[self.owned]
        rows = np.flatnonzero(twin >= 0)
        shape = (len(twin), coarse.numbering.size)
        return coarse, sp.csr_array((np.ones(len(rows)), (rows, twin[rows])), shape)

    def gauss_points(self, element: Element) -> Indices:
        """The numbers of this rank's Gauss points, when all are counted leaf by leaf."""
        rows = (gauss_rows(self.numbering, element, b.cells.index).ravel() for b in self.batches)
        return joined(rows, dtype=int)


def gauss_counts(numbering: Numbering, element: Element) -> Indices:
    """How many Gauss points each leaf has."""
    return (numbering.degrees + element.is_collocated) ** numbering.forest.dim


def gauss_rows(numbering: Numbering, element: Element, index: Indices) -> Indices:
    """The numbers of the Gauss points of leaves of one degree, shape (leaves, points)."""
    counts = gauss_counts(numbering, element)
    return (np.cumsum(counts) - counts)[index, None] + np.arange(counts[index[0]])


def _stretch(comm: MPI.Intracomm, work: Indices) -> slice:
    """This rank's leaves, from the running total of the work that they make."""
    shares = work[-1] * np.array([comm.rank, comm.rank + 1]) // comm.size
    return slice(*np.searchsorted(work, shares).tolist())

"""How unknowns are spread over the ranks, and how cells see them."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .._arrays import Array, Indices, Mask


class Layout:
    """The three views of a vector with `block` unknowns at each node.

    An *owned* array holds this rank's share. A *local* one appends the ghosts. An *expanded* one
    holds what the cells index: the local array, times the constraint matrix if there is one.

    Attributes:
        size: Length of an owned array.
        expanded_size: Length of an expanded array.
        constraints: Expanded by local unknowns, or None for the identity.
        fixed: The owned unknowns that are held at zero.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        block: int,
        owned_nodes: int,
        ghost_nodes: Indices,
        node_constraints: sp.csr_array | None = None,
    ) -> None:
        self.comm, self.block, self.size = comm, block, owned_nodes * block
        self._local = np.zeros(self.size + len(ghost_nodes) * block)
        self._vec = PETSc.Vec().createGhostWithArray(
            ghost_nodes.astype(PETSc.IntType), self._local, (self.size, None), block, comm
        )
        self.global_size: int = self._vec.getSize()
        self.offset: int = self._vec.getOwnershipRange()[0]
        self.constraints = None
        self.expanded_size = len(self._local)
        if node_constraints is not None:
            self.constraints = sp.kron(node_constraints, sp.eye_array(block), format="csr")
            self.expanded_size = self.constraints.shape[0]
        self.fixed: Indices = np.empty(0, dtype=int)

    def free(self) -> Mask:
        """Which owned unknowns are not fixed."""
        free = np.ones(self.size, dtype=bool)
        free[self.fixed] = False
        return free

    def numbering(self, kept: Mask | None = None) -> Indices:
        """Global numbers of the local unknowns, counting only those kept; the rest get -1."""
        kept = np.ones(self.size, dtype=bool) if kept is None else kept
        start = self.comm.exscan(int(kept.sum())) or 0
        return self.ghosted(np.where(kept, start + np.cumsum(kept) - 1.0, -1.0)).astype(np.int32)

    def ghosted(self, owned: Array, free_only: bool = False) -> Array:
        """Owned to local. The result is a work array, which the next call overwrites."""
        self._local[: self.size] = owned
        if free_only:
            self._local[self.fixed] = 0.0
        self._vec.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return self._local

    def summed(self, local: Array) -> Array:
        """Local to owned: add the ghosts' values to their owners'."""
        self._local[:] = local
        self._vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._local[: self.size].copy()

    def expand(self, owned: Array, free_only: bool = False) -> Array:
        """Owned to expanded. The result may be the work array of `ghosted`."""
        local = self.ghosted(owned, free_only)
        return local if self.constraints is None else self.constraints @ local

    def reduce(self, expanded: Array, free_only: bool = False) -> Array:
        """The transpose of `expand`."""
        owned = self.summed(expanded if self.constraints is None else expanded @ self.constraints)
        if free_only:
            owned[self.fixed] = 0.0
        return owned


def scatter_add(target: Array, indices: Indices, values: Array) -> None:
    """target[indices] += values, with repeated indices adding up."""
    np.add.at(target, indices.ravel(), values.ravel())  # Only flat arrays take NumPy's fast path.

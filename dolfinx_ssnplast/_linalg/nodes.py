"""The nodes that a rank's part of a matrix touches, some of which other ranks touch too."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from .._runtime.arrays import Indices, joined
from .._runtime.parallel import first_index
from .layout import Layout


class Nodes:
    """Puts the shared nodes first. Building it is collective.

    Args:
        comm: The ranks.
        owned: How many nodes this rank owns. They are numbered in rank order.
        ghosts: The global numbers of the others that it touches.

    Attributes:
        order: For each node, its place among the owned ones followed by the ghosts.
        place: The inverse of `order`.
        numbers: The global number of each node.
        shared: How many are shared.
        total: How many there are on all ranks.
    """

    def __init__(self, comm: MPI.Intracomm, owned: int, ghosts: Indices) -> None:
        self.comm, self.owned, self.size = comm, owned, owned + len(ghosts)
        ends = np.cumsum(comm.allgather(owned))
        first, self.total = int(ends[comm.rank]) - owned, int(ends[-1])
        owners = np.searchsorted(ends, ghosts, side="right")
        self._ghosts = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
        wanted = [part - first for part in comm.alltoall([ghosts[at] for at in self._ghosts])]
        mine = np.unique(joined(wanted, dtype=int))
        self._wanted = [np.searchsorted(mine, part) for part in wanted]
        self._ghosts = [len(mine) + at for at in self._ghosts]
        is_inner = np.ones(owned, dtype=bool)
        is_inner[mine] = False
        self.order: Indices = np.r_[mine, owned : self.size, np.flatnonzero(is_inner)].astype(
            np.int32
        )
        self.place: Indices = np.empty_like(self.order)
        self.place[self.order] = np.arange(self.size)
        self.numbers: Indices = np.r_[first : first + owned, ghosts].astype(int)[self.order]
        self.shared, self._mine = len(mine) + len(ghosts), len(mine)

        # The shared nodes have a numbering of their own, so that an exchange touches no others.
        start, self._compact = first_index(comm, len(mine)), np.empty(self.shared, dtype=int)
        for at, part in zip(
            self._ghosts, comm.alltoall([start + w for w in self._wanted]), strict=True
        ):
            self._compact[at] = part
        self._layouts: dict[int, Layout] = {}

    @property
    def is_owned(self) -> npt.NDArray[np.bool_]:
        return self.order < self.owned

    def accumulate(self, values: npt.NDArray[np.floating]) -> None:
        """Replace each rank's share at the shared nodes by the sum of them, in place."""
        if self.comm.size == 1:
            return
        width = int(np.prod(values.shape[1:]))
        if width not in self._layouts:
            self._layouts[width] = Layout(self.comm, width, self._mine, self._compact[self._mine :])
        head = values[: self.shared]
        head.flat = self._layouts[width].accumulated(np.asarray(head, float).ravel())

    def accumulated_rows(self, matrix: sp.csr_array) -> sp.csr_array:
        """The same for a sparse matrix with a row for each node."""
        if self.comm.size == 1:
            return matrix
        head = matrix[: self.shared]

        def passed(
            rows: sp.csr_array, sources: Sequence[Indices], targets: Sequence[Indices]
        ) -> sp.csr_array:
            parts = self.comm.alltoall([rows[at] if len(at) else None for at in sources])
            units = sp.eye_array(self.shared, format="csc")
            moved = (
                units[:, at] @ part for at, part in zip(targets, parts, strict=True) if len(at)
            )
            return sp.csr_array(sum(moved, sp.csr_array(rows.shape)))

        is_mine = sp.diags_array(1.0 * (np.arange(self.shared) < self._mine))
        sums = sp.csr_array(is_mine @ head + passed(head, self._ghosts, self._wanted))
        whole = sums + passed(sums, self._wanted, self._ghosts)
        return sp.csr_array(sp.vstack([whole, matrix[self.shared :]]))

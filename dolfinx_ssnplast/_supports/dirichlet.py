"""DOLFINx's own conditions."""

import numpy as np
from dolfinx import fem

from .._linalg.layout import Layout
from .._runtime.arrays import Array, Indices
from .._runtime.parallel import anywhere


class Dirichlet:
    """A condition, whose dofs may be unsorted, repeated, or listed only where they are ghosts.

    Attributes:
        dofs: The owned unknowns that it holds, each once.
    """

    def __init__(self, bc: fem.DirichletBC, V: fem.FunctionSpace, layout: Layout) -> None:
        self._bc, self._layout, space = bc, layout, bc.function_space
        # A space shares the map of its nodes with its subspaces, and with no other.
        if space.dofmap.index_map is not V.dofmap.index_map:
            raise ValueError("bcs has a condition on another space. Each must be on V or V.sub(i).")
        listed, self._is_listed = bc.dof_indices()[0], np.zeros(layout.local_size)
        if anywhere(layout.comm, ((listed < 0) | (listed >= layout.local_size)).any()):
            raise ValueError("bcs has a condition with dofs that V does not have.")
        self._is_listed[listed] = 1.0
        counts = layout.summed(self._is_listed)
        self.dofs: Indices = np.flatnonzero(counts)
        self._counts = counts[self.dofs]
        self._needs_ghosts = anywhere(layout.comm, not self._is_listed[self.dofs].all())

    def values(self) -> Array:
        """What it prescribes at its `dofs` now. Collective."""
        local = np.zeros(self._layout.local_size)
        self._bc.set(local)
        if not self._needs_ghosts:
            return local[self.dofs]
        return self._layout.summed(local)[self.dofs] / self._counts

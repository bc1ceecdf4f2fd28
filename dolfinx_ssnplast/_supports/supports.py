"""All the supports of a problem."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from .._linalg.layout import Layout
from .._runtime.arrays import Array, Indices
from .._runtime.parallel import global_sum
from .dirichlet import Dirichlet


class Supports:
    """Building it is collective.

    Attributes:
        given: The user's objects, each once.
        fixed: The owned unknowns that are prescribed.
    """

    def __init__(self, bcs: Any, V: fem.FunctionSpace, layout: Layout) -> None:
        given = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (None,)
        if not all(isinstance(bc, fem.DirichletBC) for bc in given):
            raise TypeError("bcs must be a list of DOLFINx Dirichlet conditions.")
        self.given, self._layout = tuple(dict.fromkeys(given)), layout
        self._conditions = {bc: Dirichlet(bc, V, layout) for bc in self.given}
        self._holders = np.zeros(layout.size)
        for condition in self._conditions.values():
            self._holders[condition.dofs] += 1
        self.fixed: Indices = np.flatnonzero(self._holders)

    def values(self) -> Array:
        """A vector with the present displacement in its fixed entries. The last condition wins."""
        values = np.zeros(self._layout.size)
        for condition in self._conditions.values():
            values[condition.dofs] = condition.values()
        return values

    def reaction(self, bc: Any, forces: Array) -> Array:
        """The sum of a condition's share of the nodal forces."""
        if not any(bc is known for known in self.given):
            raise ValueError("bc must be one of the conditions that the problem was given in bcs.")
        dofs, gdim = self._conditions[bc].dofs, self._layout.block
        shares = forces[dofs] / self._holders[dofs]
        return global_sum(self._layout.comm, np.bincount(dofs % gdim, shares, minlength=gdim))

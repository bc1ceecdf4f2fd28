"""A whole solution on an hp mesh, and its passage to the next mesh."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._elements.bases import corner_offsets
from .._elements.scheme import Element
from .._elements.tables import gauss_line, grid, kronecker_times
from .._mechanics.fields import Patch
from .._runtime.arrays import Array, Indices
from .._runtime.parallel import global_sum
from .._semismooth.system import Unknowns
from .modes import hierarchical_basis, restriction
from .numbering import Numbering
from .space import HpSpace, gauss_counts, gauss_rows


@dataclass(frozen=True)
class HpSolution:
    """A solution in full, on every rank.

    Attributes:
        u: Shape (nodes, gdim).
        fields: "p", "c" and more, leaf by leaf, each of shape (Gauss points, components).
    """

    numbering: Numbering
    element: Element
    u: Array
    fields: Mapping[str, Array]

    @classmethod
    def gathered(
        cls, space: HpSpace, element: Element, u: Array, fields: Mapping[str, Array]
    ) -> "HpSolution":
        """From the shares of the ranks."""
        numbering, layout, rows = space.numbering, space.layout, space.gauss_points(element)
        whole_u, whole = np.zeros((numbering.size, layout.block)), {}
        whole_u[space.owned] = u.reshape(-1, layout.block)
        for name, values in fields.items():
            whole[name] = np.zeros((gauss_counts(numbering, element).sum(), values.shape[1]))
            whole[name][rows] = values
            whole[name] = global_sum(layout.comm, whole[name])
        return cls(numbering, element, global_sum(layout.comm, whole_u), whole)

    def share(self, space: HpSpace) -> Unknowns:
        """This rank's u, p and c."""
        rows = space.gauss_points(self.element)
        return Unknowns(self.u[space.owned].ravel(), self.fields["p"][rows], self.fields["c"][rows])

    def patch(self, index: Indices) -> Patch:
        """The solution on leaves of one degree."""
        cells, degree = self.numbering.forest.cells[index], int(self.numbering.degrees[index[0]])
        p, accumulated, stress = (
            self.at_gauss(name, index) for name in ("p", "accumulated", "stress")
        )
        more = self.at_gauss("back_stress", index) if "back_stress" in self.fields else None
        basis = hierarchical_basis(cells.basis.cell, degree)
        return Patch(cells, basis, self.element, self._u_on(index), p, accumulated, stress, more)

    def at_gauss(self, name: str, index: Indices) -> Array:
        """A field on leaves of one degree, shape (components, Gauss points, leaves)."""
        return self.fields[name][gauss_rows(self.numbering, self.element, index)].T

    def _u_on(self, index: Indices) -> Array:
        return self._on_leaves[self.numbering.rows(int(self.numbering.degrees[index[0]]), index)].T

    def transferred(self, numbering: Numbering, origin: Indices) -> "HpSolution":
        """The same u, p and c in a finer space, whose leaves are or are children of `origin`."""
        forest, old = numbering.forest, self.numbering
        child = np.where(forest.depth > old.forest.depth[origin], forest.child, -1)
        kinds, kind = np.unique(
            np.c_[old.degrees[origin], numbering.degrees, child], axis=0, return_inverse=True
        )
        u = np.zeros((numbering.size, forest.dim))
        shape = gauss_counts(numbering, self.element).sum(), self.fields["p"].shape[1]
        fields, cell = {name: np.zeros(shape) for name in "pc"}, forest.cells.basis.cell
        for k, (before, after, which) in enumerate(kinds.tolist()):
            index = np.flatnonzero(kind.ravel() == k)
            halves = corner_offsets(forest.dim)[which] if which >= 0 else [None] * forest.dim
            factors = [restriction(before, after, half) for half in halves]
            coefficients = kronecker_times(factors, self._u_on(origin[index]))
            numbering.set_from_cells(u, after, index, coefficients)
            x = gauss_line(self.element.points(cell, after))[0]
            points = grid([x if half is None else (x + half) / 2 for half in halves])
            table = self.element.basis(cell, before).table(points)
            rows = gauss_rows(numbering, self.element, index)
            for name, new in fields.items():
                new[rows] = table(self.at_gauss(name, origin[index]))[:, 0].T
        return HpSolution(numbering, self.element, u, fields)

    @functools.cached_property
    def _on_leaves(self) -> Array:
        return self.numbering.prolongation @ self.u

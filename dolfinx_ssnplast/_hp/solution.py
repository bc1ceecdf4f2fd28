"""A whole solution on an hp mesh, and its passage to the next mesh."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._elements.bases import corner_offsets, plastic_basis
from .._elements.geometry import Cells, owned_cells
from .._elements.sampling import StandIn
from .._elements.tables import Points, gauss_line, grid, kronecker_times
from .._materials.curves import RADIUS_PER_STRESS
from .._materials.material import Coefficient, known_value
from .._mechanics.body import State
from .._mechanics.fields import Patch
from .._runtime.arrays import Array, Indices
from .._runtime.parallel import global_sum
from .forest import Forest
from .modes import hierarchical_basis, restriction
from .numbering import Numbering
from .roots import Roots
from .space import HpSpace, gauss_rows


class RootCoefficients:
    """Passes coefficients from the user's cells to their descendants. Building it is collective."""

    def __init__(self, roots: Roots, values: Mapping[str, Coefficient]) -> None:
        self._stand_in = StandIn(roots.mesh, values, {})
        self._coefficients = {}
        for name, value in values.items():
            mine = self._stand_in.coefficients(name, owned_cells(roots.mesh))
            is_field = known_value(value) is None
            self._coefficients[name] = roots.replicated(mine) if is_field else mine

    def __call__(self, forest: Forest, name: str, cells: Cells, points: Points) -> Array:
        """With the forest given, this is a `Sampler`."""
        coefficients = self._coefficients[name]
        if coefficients.shape[-2:] == (1, 1):
            return coefficients
        coefficients = coefficients[..., forest.root[cells.index]]
        if coefficients.shape[-2] == 1:
            return self._stand_in.evaluate(coefficients, points)
        corner, side = forest.boxes(cells.index)
        values = []
        for X in [points.coordinates] if points.one_per_cell else points.coordinates:
            at = Points(corner + side[:, None] * X, one_per_cell=True)
            sampled = self._stand_in.evaluate(coefficients, at)
            values.append(np.broadcast_to(sampled, (*sampled.shape[:-1], len(cells))))
        return np.concatenate(values, axis=-2)


@dataclass(frozen=True)
class HpSolution:
    """A solution in full, on every rank.

    Attributes:
        u: Shape (nodes, gdim).
        p: Leaf by leaf, shape (Gauss points, L).
        c: Likewise.
    """

    numbering: Numbering
    u: Array
    p: Array
    c: Array

    @classmethod
    def gathered(cls, space: HpSpace, state: State) -> "HpSolution":
        numbering, layout = space.numbering, space.layout
        u = np.zeros((numbering.size, layout.block))
        u[space.owned] = state.u.reshape(-1, layout.block)
        plastic = np.zeros((2, (numbering.degrees**layout.block).sum(), state.p.shape[1]))
        plastic[:, space.gauss_points()] = state.p, state.c
        return cls(numbering, global_sum(layout.comm, u), *global_sum(layout.comm, plastic))

    def patch(self, index: Indices) -> Patch:
        """The solution on leaves of one degree."""
        cells, degree = self.numbering.forest.cells[index], int(self.numbering.degrees[index[0]])
        u, p = self._on_leaves[self.numbering.rows(degree, index)].T, self.at_gauss(self.p, index)
        accumulated = RADIUS_PER_STRESS * np.linalg.norm(p, axis=0, keepdims=True)
        return Patch(cells, hierarchical_basis(cells.basis.cell, degree), u, p, accumulated)

    def at_gauss(self, values: Array, index: Indices) -> Array:
        """p or c on leaves of one degree, shape (L, Gauss points, leaves)."""
        return values[gauss_rows(self.numbering.degrees, self.numbering.forest.dim, index)].T

    def transferred(self, numbering: Numbering, origin: Indices) -> "HpSolution":
        """The same functions in a finer space, whose leaves are or are children of `origin`."""
        forest, old = numbering.forest, self.numbering
        child = np.where(forest.depth > old.forest.depth[origin], forest.child, -1)
        kinds, kind = np.unique(
            np.c_[old.degrees[origin], numbering.degrees, child], axis=0, return_inverse=True
        )
        u = np.zeros((numbering.size, forest.dim))
        p, c = np.zeros((2, (numbering.degrees**forest.dim).sum(), self.p.shape[1]))
        for k, (before, after, which) in enumerate(kinds.tolist()):
            index = np.flatnonzero(kind.ravel() == k)
            halves = corner_offsets(forest.dim)[which] if which >= 0 else [None] * forest.dim
            factors = [restriction(before, after, half) for half in halves]
            coefficients = kronecker_times(factors, self.patch(origin[index]).u)
            numbering.set_from_cells(u, after, index, coefficients)
            x = gauss_line(after)[0]
            points = grid([x if half is None else (x + half) / 2 for half in halves])
            table = plastic_basis(forest.cells.basis.cell, before).table(points)
            rows = gauss_rows(numbering.degrees, forest.dim, index)
            for new, values in ((p, self.p), (c, self.c)):
                new[rows] = table(self.at_gauss(values, origin[index]))[:, 0].T
        return HpSolution(numbering, u, p, c)

    @functools.cached_property
    def _on_leaves(self) -> Array:
        return self.numbering.prolongation @ self.u

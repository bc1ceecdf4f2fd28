"""The values of coefficients, such as a material's, at points of cells."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from .._materials.coefficients import Coefficient, shape_of
from .._runtime.arrays import Array, Indices
from .bases import Basis, lagrange_basis
from .geometry import Cells
from .sources import Sources, variation
from .tables import TENSOR_CELLS, Points

_STAND_IN_DEGREE = {2: 8, 3: 4}


class Sampler(Protocol):
    def __call__(self, value: Coefficient, cells: Cells, points: Points) -> Array:
        """A coefficient's values, shape (*its shape, points, cells)."""

    def bounds(self, value: Coefficient, cells: Cells) -> Array | None:
        """See `Sources.bounds`."""


def _compact(values: Array) -> Array:
    """Shrink the axes of points and cells to length 1 where the values do not vary along them."""
    for first in (np.s_[..., :1, :], np.s_[..., :1]):
        if (np.abs(values - values[first]) <= 1e-14 * np.abs(values)).all():
            values = values[first]
    return np.ascontiguousarray(values)


class ExpressionSampler:
    """Evaluates coefficients on the cells of a mesh, at the sets of points that it is built for.

    Building it is collective, as it may compile.
    """

    def __init__(self, sources: Sources, rules: Iterable[Points]) -> None:
        self._sources, self._expressions = sources, {}
        rules = sorted(rules, key=lambda rule: len(rule.coordinates))
        for value in sources.varying:
            smooth = sources.smooth(value)
            once = None if variation(smooth) else sources.compiled(smooth, rules[0].coordinates[:1])
            for rule in rules:
                compiled = once or sources.compiled(smooth, rule.coordinates)
                self._expressions[id(value), rule] = compiled

    def __call__(self, value: Coefficient, cells: Cells, points: Points) -> Array:
        values = self.on(value, cells.index, points)
        return values if values.shape[-2:] == (1, 1) else _compact(values)

    def bounds(self, value: Coefficient, cells: Cells) -> Array | None:
        return self._sources.bounds(value, cells.index)

    def on(self, value: Coefficient, index: Indices, points: Points) -> Array:
        """The values on the cells of these local numbers."""
        if all(value is not known for known in self._sources.varying):
            return self._sources.uniform(value)[..., None, None]
        expression = self._expressions[id(value), points]
        if not len(index):
            return np.empty((*shape_of(value), len(expression.X()), 0))
        return np.moveaxis(expression.eval(self._sources.mesh, index), (1, 0), (-2, -1))


class StandIn:
    """Polynomials that stand in for the coefficients, cell by cell, at any points.

    FFCx compiles for fixed points only. Coefficients that are constant on each cell, or
    polynomials of moderate degree, are represented exactly.
    """

    def __init__(self, sources: Sources) -> None:
        cell = sources.mesh.basix_cell()
        self.basis: Basis = lagrange_basis(cell, _STAND_IN_DEGREE[sources.mesh.topology.dim])
        # The nodes are drawn inwards, away from jumps along the cell's boundary.
        centre = self.basis.nodes.coordinates.mean(axis=0)
        shrink = 0.96 if cell in TENSOR_CELLS else 0.9
        self._nodes = nodes = Points(centre + shrink * (self.basis.nodes.coordinates - centre))
        self._to_coefficients = np.linalg.inv(self.basis.tabulate(nodes.coordinates)[0])
        self._sampler = ExpressionSampler(sources, [nodes])

    def coefficients(self, value: Coefficient, index: Indices) -> Array:
        """Shape (*shape, functions, cells), for the cells of these local numbers."""
        values = self._sampler.on(value, index, self._nodes)
        return self._to_coefficients @ values if values.shape[-2] > 1 else values

    def __call__(self, value: Coefficient, cells: Cells, points: Points) -> Array:
        return self.evaluate(self.coefficients(value, cells.index), points)

    def bounds(self, value: Coefficient, cells: Cells) -> Array | None:
        return self._sampler.bounds(value, cells)

    def evaluate(self, coefficients: Array, points: Points) -> Array:
        if coefficients.shape[-2] == 1:
            return _compact(coefficients)
        values = self.basis.at(points)(coefficients.reshape(-1, *coefficients.shape[-2:]))
        return _compact(values.reshape(*coefficients.shape[:-2], *values.shape[-2:]))

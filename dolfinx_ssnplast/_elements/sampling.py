"""The values of coefficients, such as a material's, at points of cells."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._materials.material import Coefficient, known_value, shape_of
from .._runtime.arrays import Array, Indices
from .bases import Basis, lagrange_basis
from .geometry import Cells
from .tables import TENSOR_CELLS, Points

CompilerOptions = Mapping[str, Any]
"""`jit_options` and `form_compiler_options`, as keyword arguments for DOLFINx."""

_STAND_IN_DEGREE = {2: 8, 3: 4}


class Sampler(Protocol):
    def __call__(self, name: str, cells: Cells, points: Points) -> Array:
        """A coefficient's values, shape (*its shape, points, cells)."""


def variation(value: Coefficient) -> int:
    """About the polynomial degree of a coefficient within a cell."""
    if known_value(value) is not None or ufl.checks.is_cellwise_constant(value):
        return 0
    return max(1, int(np.max(ufl.algorithms.estimate_total_polynomial_degree(value))))


def terminals(values: Mapping[str, Coefficient]) -> list[Array]:
    """The arrays of all Constants and Functions that the coefficients depend on."""
    arrays = []
    for value in values.values():
        if isinstance(value, ufl.core.expr.Expr):
            arrays += [f.x.array for f in ufl.algorithms.extract_coefficients(value)]
            arrays += [c.value for c in ufl.algorithms.analysis.extract_constants(value)]
    return arrays


def _compact(values: Array) -> Array:
    """Shrink the axes of points and cells to length 1 where the values do not vary along them."""
    for first in (np.s_[..., :1, :], np.s_[..., :1]):
        if (np.abs(values - values[first]) <= 1e-14 * np.abs(values)).all():
            values = values[first]
    return np.ascontiguousarray(values)


class ExpressionSampler:
    """Evaluates coefficients on the cells of a mesh, at the one set of points that it is built for.

    Building it is collective, as it may compile.
    """

    def __init__(
        self,
        mesh: Mesh,
        values: Mapping[str, Coefficient],
        points: Points,
        options: CompilerOptions,
    ) -> None:
        self._mesh, self._values = mesh, values
        self._expressions = {}
        for name, value in values.items():
            if known_value(value) is not None:
                continue
            if set(ufl.domain.extract_domains(value)) - {mesh.ufl_domain()}:
                raise ValueError(f"{name} is defined on another mesh than the problem.")
            at = points.coordinates if variation(value) else points.coordinates[:1]
            copies = {key: dict(option) for key, option in options.items() if option}
            self._expressions[name] = fem.Expression(value, at, comm=mesh.comm, **copies)

    def __call__(self, name: str, cells: Cells, points: Points) -> Array:
        return _compact(self.on(name, cells.index))

    def on(self, name: str, index: Indices) -> Array:
        """The values on the cells of these local numbers."""
        if name not in self._expressions:
            return known_value(self._values[name])[..., None, None]
        if not len(index):
            count = len(self._expressions[name].X())
            return np.empty((*shape_of(self._values[name]), count, 0))
        values = self._expressions[name].eval(self._mesh, index)
        return np.moveaxis(values, (1, 0), (-2, -1))


class StandIn:
    """Polynomials that stand in for the coefficients, cell by cell, at any points.

    FFCx compiles for fixed points only. Coefficients that are constant on each cell, or
    polynomials of moderate degree, are represented exactly.
    """

    def __init__(
        self, mesh: Mesh, values: Mapping[str, Coefficient], options: CompilerOptions
    ) -> None:
        cell = mesh.basix_cell()
        degree = _STAND_IN_DEGREE[mesh.topology.dim]
        self.basis: Basis = lagrange_basis(cell, degree)
        # The nodes are drawn inwards, away from jumps along the cell's boundary.
        centre = self.basis.nodes.coordinates.mean(axis=0)
        shrink = 0.96 if cell in TENSOR_CELLS else 0.9
        nodes = Points(centre + shrink * (self.basis.nodes.coordinates - centre))
        self._to_coefficients = np.linalg.inv(self.basis.tabulate(nodes.coordinates)[0])
        self._sampler = ExpressionSampler(mesh, values, nodes, options)

    def coefficients(self, name: str, index: Indices) -> Array:
        """Shape (*shape, functions, cells), for the cells of these local numbers."""
        values = self._sampler.on(name, index)
        return self._to_coefficients @ values if values.shape[-2] > 1 else values

    def __call__(self, name: str, cells: Cells, points: Points) -> Array:
        return self.evaluate(self.coefficients(name, cells.index), points)

    def evaluate(self, coefficients: Array, points: Points) -> Array:
        if coefficients.shape[-2] == 1:
            return _compact(coefficients)
        values = self.basis.at(points)(coefficients.reshape(-1, *coefficients.shape[-2:]))
        return _compact(values.reshape(*coefficients.shape[:-2], *values.shape[-2:]))

"""Supports, tractions and body forces on an hp mesh."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from .._elements.geometry import Cells, Metric, adjugate
from .._elements.tables import Points, gauss_line, grid, quadrature
from .._linalg.layout import scatter_add
from .._materials.models import Model
from .._runtime.arrays import Array, Indices, Mask, is_number
from .._runtime.parallel import shared_errors
from . import modes
from .forest import Forest
from .numbering import Numbering, by_degree
from .roots import SIDE, Roots, face_index
from .space import HpSpace

_EXTRA_POINTS = 4
"""Gauss points beyond the degree: exact for loads that are polynomials of degree 7."""


class VectorField:
    """A load or displacement: a function as in `Function.interpolate`, or a tuple of components.

    Attributes:
        given: Which components are not None.
    """

    def __init__(self, name: str, value: Any, gdim: int) -> None:
        self._name, self._value, self._gdim = name, value, gdim
        self.given = np.ones(gdim, dtype=bool)
        if callable(value):
            return
        is_sequence = isinstance(value, tuple | list) or np.ndim(value) == 1
        if not is_sequence or len(value) != gdim:
            raise ValueError(
                f"{name} must be a function or have the shape ({gdim},), not {value!r}."
            )
        if not all(part is None or is_number(part) or callable(part) for part in value):
            raise TypeError(f"Each component of {name} must be a number, a function or None.")
        self.given[:] = [part is not None for part in value]

    def __call__(self, x: Array) -> Array:
        """Shape (gdim, ...) to the same shape."""
        flat = np.pad(x.reshape(len(x), -1), [(0, 3 - len(x)), (0, 0)])
        if callable(self._value):
            parts = self._value(flat)
        else:
            parts = [part(flat) if callable(part) else part or 0.0 for part in self._value]
        try:
            values = np.array([np.broadcast_to(part, flat.shape[1]) for part in parts], dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if len(values) != self._gdim or (np.ndim(parts[0]) == 0 and isinstance(parts, np.ndarray)):
            raise ValueError(
                f"For x of shape (3, n), {self._name} must give shape ({self._gdim}, n)."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"{self._name} has values that are NaN or infinite.")
        return values.reshape(x.shape)


@dataclass(frozen=True)
class Face:
    """The low (0) or high (1) face across an axis of the reference cell."""

    dim: int
    axis: int
    side: int

    @property
    def entity(self) -> int:
        return face_index(self.dim, self.axis, self.side)

    def points(self, line: Array, weights: Array | None = None) -> Points:
        """The grid on the face that has these points along each of its axes."""
        axes, factors = [line] * self.dim, [weights if weights is not None else line] * self.dim
        axes[self.axis], factors[self.axis] = np.array([float(self.side)]), np.ones(1)
        return grid(axes, factors if weights is not None else None)

    @functools.lru_cache(maxsize=256)  # noqa: B019 (faces are few)
    def rule(self, count: int) -> Points:
        return self.points(*gauss_line(count))

    def measure(self, cells: Cells, rule: Points, model: Model) -> tuple[Array, Array]:
        """Outer unit normals, shape (gdim, points, cells), and weights for surface integrals."""
        inverse, determinant = adjugate(cells.jacobians(rule))
        normals = inverse[self.axis] * np.sign(determinant) * (2 * self.side - 1)
        area = np.linalg.norm(normals, axis=0)
        weights = rule.weights[:, None] * area
        if model.is_axisymmetric:
            weights *= 2 * np.pi * cells.positions(rule)[0].clip(0)
        return normals / area, weights


def faces(dim: int) -> list[Face]:
    return [Face(dim, axis, side) for axis in range(dim) for side in (0, 1)]


@dataclass(frozen=True)
class Condition:
    """A field on the faces of one tag, which are marked in an array of shape (roots, 3^d)."""

    field: VectorField
    where: Mask

    def touches(self, forest: Forest, face: Face, index: Indices) -> Mask:
        """Which of these leaves have that face in the tagged ones."""
        edge = forest.corner[index, face.axis] + face.side * forest.side[index]
        return (edge == face.side * SIDE) & self.where[forest.root[index], face.entity]


class Loads:
    """What acts on the body. Building it is collective."""

    def __init__(
        self,
        roots: Roots,
        facet_tags: MeshTags | None,
        displacements: Mapping[int, Any] | None,
        tractions: Mapping[int, Any] | None,
        body_force: Any,
    ) -> None:
        tagged = np.empty((0, 3), dtype=int)
        if facet_tags is not None:
            if not isinstance(facet_tags, MeshTags) or facet_tags.dim != roots.dim - 1:
                raise TypeError("facet_tags must be MeshTags of the facets of the mesh.")
            if facet_tags._cpp_object.topology is not roots.mesh.topology._cpp_object:
                raise ValueError("facet_tags belongs to another mesh.")
            tagged = roots.tagged_faces(facet_tags)
        self.displacements = list(_conditions("displacements", displacements, roots, tagged))
        self.tractions = list(_conditions("tractions", tractions, roots, tagged))
        self.body_force = None
        if body_force is not None:
            self.body_force = VectorField("body_force", body_force, roots.dim)

    def supports(self, numbering: Numbering) -> tuple[Mask, Array]:
        """Which unknowns are fixed, and at what, both of shape (nodes, gdim), on every rank."""
        forest = numbering.forest
        fixed = np.zeros((numbering.size, forest.dim), dtype=bool)
        values, everyone = np.zeros(fixed.shape), np.arange(len(forest))
        with shared_errors(forest.roots.comm):
            for condition in self.displacements:
                components = np.flatnonzero(condition.field.given)
                for face in faces(forest.dim):
                    touching = everyone[condition.touches(forest, face, everyone)]
                    for nodes, data in _interpolated(condition.field, numbering, face, touching):
                        fixed[np.ix_(nodes, components)] = True
                        values[np.ix_(nodes, components)] = data[:, components]
        return fixed, values

    def vector(self, space: HpSpace, model: Model) -> Array:
        """The owned entries of the linear form."""
        forest, sums = space.numbering.forest, np.zeros(space.layout.expanded_size)
        with shared_errors(space.layout.comm):
            for batch in space.batches:
                cells, basis, count = batch.cells, batch.basis, batch.basis.degree + _EXTRA_POINTS
                if self.body_force is not None:
                    rule = quadrature(basis.cell, 2 * count - 1)
                    weights = rule.weights[:, None] * Metric(cells, rule, model).volume
                    density = weights * self.body_force(cells.positions(rule))
                    scatter_add(sums, batch.dofs, basis.table(rule).adjoint(density[:, None]))
                for condition in self.tractions:
                    for face in faces(forest.dim):
                        at = np.flatnonzero(condition.touches(forest, face, cells.index))
                        if len(at):
                            rule = face.rule(count)
                            density = condition.field(cells[at].positions(rule))
                            density *= face.measure(cells[at], rule, model)[1]
                            moments = basis.table(rule).adjoint(density[:, None])
                            scatter_add(sums, batch.dofs[:, :, at], moments)
        return space.layout.reduce(sums)


def _conditions(name: str, given: Any, roots: Roots, tagged: Indices) -> Iterator[Condition]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{name} must be a dict from facet tags to values.")
    for tag, value in (given or {}).items():
        known = np.unique(tagged[:, 2]).tolist()
        if tag not in known:
            raise ValueError(
                f"{name} has the unknown tag {tag!r}: facet_tags has the tags {known}."
            )
        where = np.zeros(roots.entities.shape, dtype=bool)
        where[tuple(tagged[tagged[:, 2] == tag, :2].T)] = True
        if (np.bincount(roots.entities.ravel())[roots.entities[where]] > 1).any():
            raise ValueError(f"{name} has the tag {tag}, whose facets are not all on the boundary.")
        yield Condition(VectorField(f"{name}[{tag}]", value, roots.dim), where)


def _interpolated(
    field: VectorField, numbering: Numbering, face: Face, touching: Indices
) -> Iterator[tuple[Indices, Array]]:
    """The nodes on one face of some leaves, and a field's coefficients there."""
    forest = numbering.forest
    for degree, index in by_degree(numbering.degrees, touching):
        on_face = modes.mode_indices(forest.dim, degree)[0][:, face.axis] == 2 * face.side
        points = face.points(modes.nodes(degree))
        # An edge of the face may hang on one whose own cell has no tagged face. That edge is then
        # an edge of the parent's face.
        hanging = index[(forest.masters[index] >= 0).any(axis=1)]
        for leaves, entities in ((hanging, forest.parents), (index, forest.own)):
            if not len(leaves):
                continue
            cells = forest.cells[leaves]
            if entities is forest.parents:
                corner, side = forest.boxes(leaves)
                corner -= corner % (2 * side[:, None])
                cells = forest.roots.children(leaves, forest.root[leaves], corner, 2 * side)
            data = modes.interpolate(degree, forest.dim - 1, field(cells.positions(points))).T
            nodes, signs = (
                array[:, on_face] for array in numbering.nodes(degree, leaves, entities)
            )
            yield nodes[signs != 0], (signs[:, :, None] * data)[signs != 0]

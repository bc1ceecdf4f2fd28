"""Displacement, stress and the other fields of a solution, at points of cells."""

from dataclasses import dataclass

import numpy as np

from .._elements.bases import Basis, plastic_basis
from .._elements.geometry import Cells, Metric
from .._elements.medium import Medium, constant_times, times
from .._elements.models import Model
from .._elements.tables import Points
from .._runtime.arrays import Array


def field_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """The names of the fields, and the shapes of their values."""
    tensor = (model.dim, model.dim)
    return {
        "displacement": (model.gdim,),
        "stress": tensor,
        "von_mises": (),
        "plastic_strain": tensor,
        "accumulated_plastic_strain": (),
        "back_stress": tensor,
    }


def field_shape(model: Model, field: str) -> tuple[int, ...]:
    """The shape of the values of a field that a user has named."""
    shapes = field_shapes(model)
    if not isinstance(field, str) or field not in shapes:
        raise ValueError(f"field must be one of the names {', '.join(shapes)}.")
    return shapes[field]


@dataclass(frozen=True)
class Patch:
    """A solution on some cells of one degree.

    Attributes:
        basis: That of the displacement.
        u: Shape (gdim, functions, cells).
        p: Shape (L, Gauss points, cells).
        accumulated: The equivalent plastic strain, shape (1, Gauss points, cells).
    """

    cells: Cells
    basis: Basis
    u: Array
    p: Array
    accumulated: Array

    def interpolated(self, values: Array, points: Points) -> Array:
        """From the Gauss points to these, shape (components, points, cells)."""
        return plastic_basis(self.basis.cell, self.basis.degree).at(points)(values)[:, 0]

    def stress(self, medium: Medium, points: Points) -> Array:
        """Coefficients of the stress, shape (s, points, cells)."""
        model, metric = medium.model, Metric(self.cells, points, medium.model)
        gradients = metric.gradients(self.basis.at(points, metric.rows)(self.u))
        strain = np.tensordot(model.symmetrizer, gradients, 2)
        strain -= constant_times(model.Phi, self.interpolated(self.p, points))
        strain -= medium.initial_strain(self.cells, points)
        return times(medium.elasticity(self.cells, points), strain)

    def fields(self, medium: Medium, points: Points) -> dict[str, Array]:
        """The fields of `field_shapes`, each of shape (cells * points, *its shape)."""
        model, stress = medium.model, self.stress(medium, points)
        p = self.interpolated(self.p, points)
        back_stress = times(medium.hardening(self.cells, points), p)
        values = {
            "displacement": self.basis.at(points)(self.u)[:, 0].T,
            "stress": np.tensordot(stress.T, model.strains, 1),
            "von_mises": np.sqrt(1.5) * np.linalg.norm(stress.T @ model.Phi, axis=-1),
            "plastic_strain": np.tensordot(p.T, model.deviators, 1),
            # Between the Gauss points a polynomial dips below zero along the edge of the zone.
            "accumulated_plastic_strain": self.interpolated(self.accumulated, points).T.clip(0),
            "back_stress": np.tensordot(back_stress.T, model.deviators, 1),
        }
        return {
            name: values[name].reshape(-1, *shape) for name, shape in field_shapes(model).items()
        }

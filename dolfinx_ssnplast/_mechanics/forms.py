"""The UFL definition of the problem. The kernels compute the same, faster, and are tested on it."""

from collections.abc import Mapping
from typing import Any

import ufl
from dolfinx.mesh import Mesh

from .._elements.models import Model
from .._elements.sampling import variation
from .._elements.tables import TENSOR_CELLS
from .._materials.material import Coefficient, as_ufl

Expr = Any

_MOST_VARIATION = 4


def quadrature_degree(
    mesh: Mesh, degree: int, model: Model, values: Mapping[str, Coefficient]
) -> int:
    """A degree at which B, C and D are exact, and on affine cells A too.

    That holds for coefficients that are polynomials of a degree up to `_MOST_VARIATION`.
    """
    curvature = mesh.geometry.cmaps[0].degree - 1
    varying = min(max(map(variation, values.values())), _MOST_VARIATION)
    if mesh.basix_cell() in TENSOR_CELLS:
        return 2 * degree + model.gdim * curvature + varying + model.is_axisymmetric
    needed = 2 * (degree - 1) + model.gdim * curvature + varying + 2 * model.is_axisymmetric
    return needed + needed % 2  # Some of the odd rules have a negative weight.


class Forms:
    """Strain, stress and the bilinear form a, for a displacement u and coefficients p of Phi_k."""

    def __init__(
        self, mesh: Mesh, model: Model, values: Mapping[str, Coefficient], quadrature_degree: int
    ) -> None:
        self._model = model
        self._values = {name: as_ufl(value) for name, value in values.items()}
        self._r = ufl.SpatialCoordinate(mesh)[0]
        self._dx = ufl.dx(domain=mesh, metadata={"quadrature_degree": quadrature_degree})

    def a(self, trial: tuple[Expr, Expr], test: tuple[Expr, Expr]) -> ufl.Form:
        """a((u, p), (v, q)) = (C (eps(u) - p), eps(v) - q) + (H p, q)."""
        (u, p), (v, q) = trial, test
        elastic_strain = self.strain(u) - self.deviator(p)
        density = ufl.inner(self._hooke(elastic_strain), self.strain(v) - self.deviator(q))
        density += ufl.inner(self.back_stress(p), self.deviator(q))
        return (2 * ufl.pi * self._r if self._model.is_axisymmetric else 1) * density * self._dx

    def strain(self, u: Expr) -> Expr:
        eps = ufl.sym(ufl.grad(u))
        if self._model.dim == self._model.gdim:
            return eps
        hoop = 0
        if self._model.is_axisymmetric:
            on_axis = ufl.conditional(ufl.gt(self._r, 0), 0.0, 1.0)  # There u_r / r is du_r / dr.
            hoop = (1 - on_axis) * u[0] / (self._r + on_axis) + on_axis * eps[0, 0]
        return ufl.as_matrix([[eps[0, 0], eps[0, 1], 0], [eps[1, 0], eps[1, 1], 0], [0, 0, hoop]])

    def deviator(self, p: Expr) -> Expr:
        terms = [p[k] * as_ufl(Phi) for k, Phi in enumerate(self._model.deviators)]
        return sum(terms[1:], terms[0])

    def stress(self, u: Expr, p: Expr) -> Expr:
        """C (eps(u) - p - initial strain)."""
        initial = self._values.get("initial_strain", ufl.as_ufl(0))
        if not initial.ufl_shape:
            initial = initial * ufl.Identity(self._model.dim)
        return self._hooke(self.strain(u) - self.deviator(p) - initial)

    def back_stress(self, p: Expr) -> Expr:
        """dev(H p)."""
        H = self._values["hardening"]
        return ufl.dev(_contracted(H, self.deviator(p))) if H.ufl_shape else H * self.deviator(p)

    def _hooke(self, strain: Expr) -> Expr:
        stress = self._elasticity(strain)
        if self._model.is_plane_stress:
            response = self._elasticity(as_ufl(self._model.strains[2]))
            stress -= stress[2, 2] / response[2, 2] * response
        return stress

    def _elasticity(self, strain: Expr) -> Expr:
        if "elasticity" in self._values:
            return _contracted(self._values["elasticity"], strain)
        lmbda, mu = self._values["lmbda"], self._values["mu"]
        return lmbda * ufl.tr(strain) * ufl.Identity(self._model.dim) + 2 * mu * strain


def von_mises(stress: Expr) -> Expr:
    deviator = ufl.dev(stress)
    return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))


def _contracted(tensor: Expr, matrix: Expr) -> Expr:
    i, j, k, l = ufl.indices(4)
    return ufl.as_tensor(tensor[i, j, k, l] * matrix[k, l], (i, j))

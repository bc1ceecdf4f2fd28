"""Every kind of coefficient that DOLFINx has."""

import basix.ufl
import numpy as np
import pytest
import ufl
from bodies import adapt_square, box, integral, square
from dolfinx import fem
from pytest import approx
from specimens import NU, E, H, Y, metal, sheet, stretched_bar

import dolfinx_ssnplast as ssn

serial = pytest.mark.serial


def test_expressions_that_are_the_same_everywhere():
    domain = sheet()
    scale = fem.Constant(domain, 1.0)
    material = metal(E=E * scale, yield_stress=ufl.as_ufl(Y), isotropic_modulus=H * ufl.sqrt(scale))
    bar = stretched_bar(material, domain, initial_strain=1e-3 * ufl.Identity(3)).ramp(0.005)
    stress = Y + H * (E * 0.004 - Y) / (E + H)
    assert (bar.stress(), integral(bar.problem.stress[0, 0] * ufl.dx)) == approx((stress, stress))
    scale.value = 0.5
    assert bar.follow(lambda _: 0.005, [2]).stress() == approx(stress / 2)
    scale.value = -1.0
    with pytest.raises(ValueError, match=r"^E must"):
        bar.problem.solve()


@pytest.mark.parametrize("element", ["paper", "bbar"])
def test_residual_stress_with_a_trace_stays(element):
    domain = sheet()
    y = ufl.SpatialCoordinate(domain)[1]
    residual = ufl.as_matrix([[100 * (2 * y - 1), 0, 0], [0, 0, 0], [0, 0, 0]])
    strain = (NU * ufl.tr(residual) * ufl.Identity(3) - (1 + NU) * residual) / E
    bar = stretched_bar(metal(yield_stress=Y), domain, initial_strain=strain, element=element)
    assert bar.ramp(0.0).stress(y=0.9) == approx(80.0)


@pytest.mark.parametrize("degree", [1, 2, pytest.param(4, marks=serial)])
def test_hot_spot_whose_interpolant_dips_below_zero(degree):
    domain = sheet(cells=(2, 8))
    strength = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    strength.interpolate(lambda x: np.where(abs(x[1] - 0.5) < 0.1, 10.0, Y))
    bar = stretched_bar(metal(yield_stress=strength), domain, degree=degree).ramp(0.004)
    assert bar.force() == approx(0.8 * Y + 0.2 * 10, rel=3e-2)  # All strips yield side by side.
    strength.x.array[:] -= 20
    with pytest.raises(ValueError, match=r"^yield_stress must"):
        bar.problem.solve()


@pytest.mark.parametrize(
    ("cell", "rule", "element"),
    [("quadrilateral", 4, "bbar"), ("quadrilateral", 3, "paper"), ("triangle", 2, "paper")],
)
def test_functions_in_quadrature_spaces(cell, rule, element):
    """They are linear, so the same as UFL expressions are the second method."""
    domain = sheet(cell=cell)
    y, results = ufl.SpatialCoordinate(domain)[1], []
    exact = Y * (1 + y / 2), 1e-4 * y * ufl.as_matrix([[1, 2, 0], [2, 0, 0], [0, 0, 1]])
    stored = []
    for value in exact:
        points = basix.ufl.quadrature_element(cell, value.ufl_shape, degree=rule)
        stored.append(fem.Function(fem.functionspace(domain, points)))
        stored[-1].x.array[:] = 1.0
    for strength, strain in (exact, stored):
        bar = stretched_bar(
            metal(yield_stress=strength), domain, initial_strain=strain, element=element
        )
        for f, value in zip(stored, exact, strict=True):
            f.interpolate(fem.Expression(value, f.function_space.element.interpolation_points))
        bar.ramp(0.004)
        results.append(
            [bar.force(), bar.stress(), integral(bar.problem.von_mises * ufl.dx(degree=2))]
        )
        stored[0].x.array[:] = 1.0
    assert results[1] == approx(results[0])
    assert results[0][0] == approx(1.25 * Y, rel=0.02)


@serial
def test_adaptivity_takes_the_same_coefficients():
    domain = box("quadrilateral", 4)
    radius = fem.Function(
        fem.functionspace(domain, basix.ufl.quadrature_element("quadrilateral", degree=2))
    )
    radius.x.array[:] = 5.0
    material = ssn.Material(ufl.as_ufl(1000.0), 2 * fem.Constant(domain, 500.0), 500.0, radius)
    *_, level = adapt_square(domain=domain, material=material, max_dofs=400)
    assert level.energy == approx(list(adapt_square(max_dofs=400))[-1].energy)


def test_function_on_another_mesh_is_refused():
    other = fem.Function(fem.functionspace(box("quadrilateral", 2), ("Lagrange", 1)))
    with pytest.raises(ValueError, match="yield_stress is defined on another mesh"):
        square(material=metal(yield_stress=1 + other))

"""The B-bar element, and the warning where the paper's element locks."""

import warnings

import numpy as np
import pytest
import ufl
from bodies import (
    PAPER,
    adapt_square,
    box,
    distorted,
    homogeneous,
    integral,
    mapped,
    radial_return,
    space,
    square,
)
from locking_cases import COOK_LIFT, PRANDTL, cook, punch

import dolfinx_ssnplast as ssn

serial = pytest.mark.serial
pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_ssnplast.SmallStrainWarning")


@pytest.mark.parametrize(
    ("cell", "n", "degree", "error"),
    [
        pytest.param("quadrilateral", 32, 1, 0.16, marks=serial),
        ("quadrilateral", 16, 2, 0.015),
        pytest.param("quadrilateral", 8, 4, 0.01, marks=serial),
        pytest.param("triangle", 32, 2, 0.01, marks=serial),
    ],
)
def test_bbar_solves_cooks_membrane(cell, n, degree, error):
    assert cook(cell, n, degree, element="bbar")[1] == pytest.approx(COOK_LIFT, rel=error)


@pytest.mark.parametrize(
    ("cell", "n", "degree", "model", "error"),
    [
        ("quadrilateral", 32, 1, "plane_strain", 0.05),
        *(
            pytest.param(*case, marks=serial)
            for case in [
                ("quadrilateral", 32, 2, "plane_strain", 0.02),
                ("triangle", 16, 2, "plane_strain", 0.02),
                ("hexahedron", 32, 1, "3d", 0.05),
                ("tetrahedron", 16, 2, "3d", 0.02),
                ("quadrilateral", 32, 1, "axisymmetric", 0.05),
                ("triangle", 16, 2, "axisymmetric", 0.02),
            ]
        ),
    ],
)
def test_bbar_reaches_prandtls_pressure_and_stays_there(cell, n, degree, model, error):
    pressures = punch(cell, n, degree, model, element="bbar")[1]
    assert pressures[-1] == pytest.approx(PRANDTL, rel=error)
    assert np.ptp(pressures[4:]) < 0.01 * PRANDTL


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        (cook, ("quadrilateral", 8, 2)),
        (cook, ("triangle", 8, 2)),
        (punch, ("quadrilateral", 16, 1)),
        (punch, ("triangle", 16, 1)),
        pytest.param(punch, ("tetrahedron", 8, 1), marks=serial),
    ],
)
def test_default_element_warns_once_where_it_locks(case, arguments):
    with pytest.warns(ssn.LockingWarning, match="bbar") as caught:
        case(*arguments)
    assert [w.category for w in caught].count(ssn.LockingWarning) == 1


@pytest.mark.parametrize(
    ("cell", "n", "degree", "model"),
    [
        ("quadrilateral", 4, 1, "2d"),
        ("quadrilateral", 16, 2, "plane_strain"),
        ("triangle", 4, 1, "2d"),
        ("hexahedron", 4, 1, "3d"),
        ("tetrahedron", 4, 2, "3d"),
    ],
)
def test_default_element_is_quiet_on_the_square(cell, n, degree, model):
    case = square(n, degree, model, domain=box(cell, n))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ssn.LockingWarning)
        for factor in (0.0, 1.0, 0.0, -1.0):
            assert case.solve(factor).converged


@pytest.mark.parametrize(
    ("cell", "degree", "model"),
    [
        ("quadrilateral", 1, "plane_strain"),
        ("quadrilateral", 3, "2d"),
        ("quadrilateral", 2, "axisymmetric"),
        ("triangle", 2, "axisymmetric"),
        pytest.param("hexahedron", 2, "3d", marks=serial),
        pytest.param("tetrahedron", 2, "3d", marks=serial),
    ],
)
def test_bbar_passes_the_patch_test(cell, degree, model):
    domain = distorted(mapped(3, 2, seed=0) if cell == "hexahedron" else box(cell, 3))
    dim, rng = domain.geometry.dim, np.random.default_rng(1)
    G = rng.normal(size=(dim, dim)) / 200
    if model == "axisymmetric":
        domain.geometry.x[:, 0] += 1
        G = np.diag(np.diag(G))
    problem, impose = homogeneous(space(domain, degree), PAPER, model, element="bbar")
    impose(G)
    problem.solve()
    stress = radial_return(G, model)[0]
    assert np.allclose(problem.evaluate("stress", rng.random((9, dim))), stress, rtol=0, atol=1e-8)
    assert integral(problem.stress[1, 1] * ufl.dx) == pytest.approx(2**dim * stress[1, 1])


@pytest.mark.parametrize(
    ("model", "n", "degree"), [("plane_stress", 16, 3), pytest.param("2d", 48, 2, marks=serial)]
)
def test_both_elements_converge_to_one_solution(model, n, degree):
    cases = [square(n, degree, model, element=element) for element in ("paper", "bbar")]
    for case in cases:
        case.solve()
    assert cases[1].work() == pytest.approx(cases[0].work(), rel=2e-3)


def test_bbar_adapts():
    first, *_, last = adapt_square(element="bbar", max_dofs=3000)
    assert abs(last.energy + 0.06590431) < 1e-5 < abs(first.energy + 0.06590431)
    assert last.estimate < first.estimate / 10


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_bbar_is_refused_where_it_cannot_help(cell):
    model = "2d" if cell == "triangle" else "3d"
    with pytest.raises(ValueError, match=f"{cell} of degree 1: the strain is constant"):
        ssn.PlasticityProblem(space(box(cell, 2), 1), PAPER, model=model, element="bbar")
    with pytest.raises(ValueError, match="element must be"):
        square(element="B-bar")

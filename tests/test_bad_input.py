"""Bad input is refused by name, on every rank."""

import basix.ufl
import numpy as np
import pytest
import ufl
from bodies import PAPER, WORLD, box, held, plane, space, square
from dolfinx import fem, mesh

import dolfinx_ssnplast as ssn

CONSTANTS = {"lmbda": 1000.0, "mu": 1000.0, "hardening": 500.0, "yield_radius": 5.0}
STEEL = {"E": 210e3, "nu": 0.3, "yield_stress": 355.0}


@pytest.fixture(scope="module")
def V():
    return space(box("quadrilateral", 4), 1)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("mu", 0.0),
        ("mu", np.nan),
        ("lmbda", -700.0),
        ("lmbda", np.inf),
        ("hardening", -1.0),
        ("hardening", np.ones((3, 3))),
        ("yield_radius", 0),
        ("yield_radius", "5"),
        ("yield_radius", None),
        ("isotropic_hardening", -1),
        ("elasticity", np.ones((3,) * 4)),
    ],
)
def test_invalid_constants(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        ssn.Material(**CONSTANTS | {name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [("E", -1), ("nu", 0.5), ("nu", -1), ("yield_stress", 0), ("kinematic_modulus", -1)],
)
def test_invalid_data_sheet(name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        ssn.Material.from_uniaxial(**STEEL | {name: value})


def test_field_that_is_invalid_in_one_corner(V):
    x = ufl.SpatialCoordinate(V.mesh)
    nu = ufl.conditional(ufl.gt(x[0] + x[1], 1.5), 0.6, 0.3)
    with pytest.raises(ValueError, match=r"^nu must"):
        ssn.PlasticityProblem(V, ssn.Material.from_uniaxial(**STEEL | {"nu": nu}), model="2d")


def test_invalid_tensors(V):
    identity = np.einsum("ik,jl->ijkl", np.eye(2), np.eye(2))
    symmetric = identity + identity.swapaxes(0, 1)
    for tensor, model, cause in [
        (identity, "2d", "symmetries"),
        (-symmetric, "2d", "positive definite"),
        (symmetric, "plane_strain", "shape"),
    ]:
        with pytest.raises(ValueError, match=f"elasticity must.*{cause}"):
            ssn.PlasticityProblem(V, ssn.Material(elasticity=tensor, yield_radius=1), model=model)


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        (("Lagrange", 1), "vector space"),
        (("Lagrange", 1, (3,)), "vector space"),
        (("DG", 1, (2,)), "continuous Lagrange"),
        (("S", 2, (2,)), "continuous Lagrange"),
        (("RTCF", 1), "continuous Lagrange"),
        pytest.param(("Lagrange", 33, (2,)), "degree.*1 to 32", marks=pytest.mark.serial),
    ],
)
def test_wrong_space(V, element, cause):
    with pytest.raises(ValueError, match=cause):
        ssn.PlasticityProblem(fem.functionspace(V.mesh, element), PAPER, model="2d")


def test_mixed_space_and_its_parts(V):
    W = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
    for given, cause in ((W, "Lagrange"), (W.sub(0), "subspace")):
        with pytest.raises(ValueError, match=cause):
            ssn.PlasticityProblem(given, PAPER, model="2d")


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_high_degree_on_simplices(cell):
    with pytest.raises(ValueError, match=f"degree on a {cell} must be 1 to 2"):
        ssn.PlasticityProblem(space(box(cell, 2), 3), PAPER)


@pytest.mark.parametrize("model", [None, "3d", "plane strain"])
def test_2d_mesh_must_name_a_2d_model(V, model):
    with pytest.raises(ValueError, match=r"model must be one of.*plane_strain"):
        ssn.PlasticityProblem(V, PAPER, model=model)


def test_loads_and_conditions_that_do_not_fit(V):
    other, v = space(V.mesh, 2), ufl.TestFunction(V)
    for arguments, cause in [
        ({"L": ufl.TestFunction(other)[0] * ufl.dx}, "L is a form on another space"),
        ({"L": ufl.inner(ufl.TrialFunction(V), v) * ufl.dx}, "L must be a linear form"),
        ({"L": v[0]}, "L must be a UFL linear form"),
        ({"bcs": [held(other, plane(0, 1))]}, "bcs has a condition on another space"),
        ({"bcs": held(V, plane(0, 1))}, "bcs must be a list"),
        ({"newton": {"rho": 1}}, "newton must be"),
        ({"initial_strain": np.ones(2)}, "initial_strain must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            ssn.PlasticityProblem(V, PAPER, model="2d", **arguments)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron", "triangle", "tetrahedron"])
def test_inverted_cells(cell):
    domain = box(cell, 4)
    x = domain.geometry.x
    x[np.linalg.norm(x, axis=1) < 1e-9, 0] += 0.7
    with pytest.raises(ValueError, match="inverted"):
        ssn.PlasticityProblem(space(domain, 1), PAPER, model=["2d", "3d"][domain.topology.dim - 2])


def test_2d_mesh_with_three_coordinates():
    points, cells = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0.0]]), np.array([[0, 1, 2]])
    element, count = basix.ufl.element("P", "triangle", 1, shape=(3,)), 3 * (WORLD.rank == 0)
    domain = mesh.create_mesh(WORLD, cells[:count], ufl.Mesh(element), points[:count])
    with pytest.raises(ValueError, match="gdim=2"):
        ssn.PlasticityProblem(space(domain, 1), PAPER, model="plane_strain")


def test_axisymmetric_mesh_across_the_axis(V):
    with pytest.raises(ValueError, match="r >= 0"):
        ssn.PlasticityProblem(V, PAPER, model="axisymmetric")


def test_cell_without_a_material(V):
    cells = mesh.locate_entities(V.mesh, 2, lambda x: x[0] < 2)
    tags = mesh.meshtags(V.mesh, 2, cells, 7)
    with pytest.raises(ValueError, match=r"no entry for the cell tags \[7\]"):
        ssn.Material.by_tag(V.mesh, tags, {1: PAPER})


@pytest.mark.parametrize(
    "option",
    [{"jacobian": "other"}, {"rho": 0}, {"rtol": -1}, {"max_iterations": 0.5}, {"tol": np.nan}],
)
def test_invalid_newton_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ssn.NewtonOptions(**option)


def test_invalid_queries():
    problem = square().problem
    with pytest.raises(ValueError, match="bc must be one of"):
        problem.reaction(held(problem.u.function_space, plane(0, 1)))
    with pytest.raises(ValueError, match=r"\[1.5, 0.0\] lies outside"):
        problem.evaluate("stress", [[0, 0], [1.5, 0]])
    with pytest.raises(ValueError, match="points must"):
        problem.evaluate("stress", [0, 0])
    with pytest.raises(ValueError, match="field must"):
        problem.evaluate("pressure", [[0, 0]])
    assert problem.evaluate("stress", np.empty((0, 2))).shape == (0, 2, 2)

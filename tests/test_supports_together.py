"""Supports and obstacles beside one another, in other models and in other units."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from blocks import ELASTIC, NU, PERFECT, STEEL, Block, E, Y
from dolfinx import fem
from numpy.testing import assert_allclose

import dolfinx_ssnplast as ssn

SIZES = [[4, 4], [48, 48], [2, 2, 2], [6, 6, 6]]


@pytest.mark.parametrize("counts", SIZES)
@pytest.mark.parametrize("friction", [0.0, 0.3])
def test_a_rigid_lid_presses_a_block_onto_a_slanted_floor(counts, friction):
    dim, angle = len(counts), 0.2 * bool(friction)
    block = Block(
        [2.0, 1.0, 1.0][:dim], counts, warp=lambda x: x + np.outer(angle * x[:, 0], np.eye(dim)[1])
    )
    force = np.array([0.0, -100.0, 0.0][:dim])
    floor = ssn.Obstacle(
        block.faces["y0"], lambda x: (x[1] - angle * x[0]) / np.hypot(1, angle), friction=friction
    )
    bcs = [floor, ssn.Rigid(block.faces["y1"], force=force)] + [ssn.FreeBody()] * (not friction)
    problem = block.problem(STEEL, None, bcs)
    assert problem.solve().iterations <= 20
    assert_allclose(problem.reaction(floor), -force, atol=1e-6)


@pytest.mark.parametrize("counts", [[8, 2], [4, 1, 2]])
def test_a_block_that_is_pushed_past_its_friction_fails(counts):
    block = Block([4.0, 1.0, 1.0][: len(counts)], counts)
    push, floor = block.constant(0.0), ssn.Obstacle(block.faces["y0"], lambda x: x[1], friction=0.3)
    problem = block.problem(STEEL, (push * block.v[0] - 10 * block.v[1]) * ufl.dx, [floor])
    for push.value in (0.0, 1.0, 2.9):
        problem.solve()
        assert_allclose(problem.reaction(floor)[:2], [-4 * push.value, 40], atol=1e-6)
    push.value = 3.1
    with pytest.raises(ssn.ConvergenceError):
        problem.solve()


@pytest.mark.parametrize(("length", "stress"), [(1.0, 1.0), (1e-3, 1e6), (1e3, 1e-3)])
@pytest.mark.serial
def test_a_moving_belt_drags_a_block_in_any_units(length, stress):
    block = Block([4 * length, length], [12, 3], 3)
    motion = block.constant([0.0, 0.0])
    belt = ssn.Obstacle(block.faces["y0"], lambda x: x[1], motion, friction=0.5)
    steel = ssn.Material.from_uniaxial(
        E=E * stress, nu=NU, yield_stress=Y * stress, isotropic_modulus=2e3 * stress
    )
    problem = block.problem(steel, None, [belt, block.hold("y1")])
    for x, ratio in ((0.05, 0.5), (0.1, 0.5), (0.0, -0.5)):
        motion.value[:] = x * length, 1e-3 * length
        assert problem.solve().iterations <= 20
        assert_allclose(np.divide(*problem.reaction(belt)), ratio, rtol=1e-7)


def test_an_obstacle_cannot_push_nodes_that_others_hold():
    block = Block([1.0, 1.0], [4, 4])
    die = ssn.Obstacle(block.faces["y1"], lambda x: 1 - 1e-4 - x[1])
    for others in (
        [ssn.Periodic(np.zeros((2, 2)))],
        [block.hold("y0"), ssn.Rigid(block.faces["y1"])],
        [block.hold("x0")],
    ):
        with pytest.raises(ValueError, match="Obstacle overlaps"):
            block.problem(ELASTIC, None, [die, *others]).solve()


@pytest.mark.parametrize("counts", [[3, 3], [2, 2, 2]])
def test_a_rigid_face_is_no_support(counts):
    block = Block([1.0] * len(counts), counts)
    with pytest.raises(ValueError, match=f"{3 * block.dim - 3} of its rigid-body motions"):
        block.problem(ELASTIC, None, [ssn.Rigid(block.faces["y1"])]).solve()


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_supports_in_axisymmetry(cell):
    block, area = Block([2.0, 1.0], [4, 4], cell=cell), 4 * np.pi
    lid = ssn.Rigid(block.faces["y1"], force=[0.0, -100 * area])
    material = ssn.Material.elastic(E=E, nu=0.0)
    for floor in (ssn.Roller(block.faces["y0"]), ssn.Obstacle(block.faces["y0"], lambda x: x[1])):
        bcs = [lid, floor, block.hold("x0", 0)]
        problem = block.problem(material, None, bcs, model="axisymmetric")
        problem.solve()
        x, u = block.nodal(problem.u)
        assert_allclose(u, x * [0, -100 / E], atol=1e-12)
        assert_allclose(problem.reaction(floor)[1], 100 * area)
    x, pressure = block.nodal(problem.contact_pressure(floor))
    assert_allclose(pressure[x[:, 1] < 1e-12], 100)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("hexahedron", 1), ("hexahedron", 3), ("tetrahedron", 1), ("tetrahedron", 2)],
)
def test_contact_passes_the_patch_test(cell, degree):
    block = Block([1.0] * 3, [3, 2, 3], degree, cell, lambda x: x**1.5)
    floor = ssn.Obstacle(block.faces["z0"], lambda x: x[2])
    L = -400 * block.v[2] * block.ds("z1")
    problem = block.problem(STEEL, L, [floor, block.hold("x0", 0), block.hold("y0", 1)])
    problem.solve()
    x, pressure = block.nodal(problem.contact_pressure(floor))
    assert_allclose(pressure[x[:, 2] < 1e-6], 400)


def test_two_obstacles_meet_at_a_node():
    """A corner of a block lies in a groove."""
    block = Block([1.0, 1.0], [4, 4])
    facets = np.union1d(block.faces["x0"], block.faces["y0"])
    sides = [ssn.Obstacle(facets, lambda x, k=k: x[k] + 0.2 * x[1 - k]) for k in range(2)]
    grip = block.hold("y1", value=block.constant([-1e-3, -1e-3]))
    problem = block.problem(ELASTIC, None, [*sides, grip])
    problem.solve()
    assert_allclose(problem.evaluate("displacement", [[0, 0]]), 0, atol=1e-14)
    assert_allclose(sum(map(problem.reaction, problem.bcs)), 0, atol=1e-7)
    assert_allclose(np.divide(*problem.reaction(sides[0])), 5)


def test_springs_follow_their_constant_and_hold_a_rigid_face():
    block = Block([1.0, 1.0], [3, 3])
    k = block.constant(1e5)
    springs = k * ufl.TrialFunction(block.V)[0] * block.v[0] * block.ds("x1")
    bcs = [block.hold("x0"), ssn.Rigid(block.faces["x1"], force=[100.0, 0.0])]
    problem = block.problem(ssn.Material.elastic(E=E, nu=0.0), None, bcs, stiffness=springs)
    for k.value in (1e5, 0.0, 1e6):
        problem.solve()
        assert_allclose(problem.evaluate("displacement", [[1, 1]])[0, 0], 100 / (E + k.value))
    skew = ufl.TrialFunction(block.V)[0] * block.v[1] * ufl.dx
    with pytest.raises(ValueError, match="symmetric"):
        block.problem(ELASTIC, None, bcs, stiffness=skew)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    ("material", "strength"),
    [
        ({"yield_stress": Y}, Y),
        ({"hardening_curve": [(0, Y), (0.01, Y), (0.1, 500)]}, 500),
        ({"hardening_curve": lambda p: 500 - 145 * np.exp(-20 * p)}, 500),
        ({"yield_stress": Y, "yield_surface": ssn.DruckerPrager(0.2)}, Y / 0.8),
    ],
)
@pytest.mark.serial
def test_the_limit_load_of_a_block_on_a_floor(material, strength, scale):
    block = Block([1.0] * 3, [2, 2, 2])
    load = block.constant(0.0)
    bcs = [
        ssn.Obstacle(block.faces["z0"], lambda x: x[2]),
        block.hold("x0", 0),
        block.hold("y0", 1),
    ]
    steel = ssn.Material.from_uniaxial(E=E, nu=NU, **material)
    problem = block.problem(steel, -load * block.v[2] * block.ds("z1"), bcs, element="bbar")
    limit = ssn.limit_load(problem, lambda t: setattr(load, "value", scale * t))
    assert_allclose(scale * limit.factor, strength, rtol=1e-3)


@pytest.mark.serial
def test_a_limit_load_needs_a_force():
    block = Block([1.0, 1.0], [2, 2])
    pull = block.constant(0.0)
    bcs = [block.hold("x0", 0), block.hold("y0", 1), block.hold("x1", 0, pull)]
    problem = block.problem(PERFECT, None, bcs, model="plane_stress")
    for apply in (lambda t: setattr(pull, "value", 1e-3 * t), lambda t: None):
        with pytest.raises(ValueError, match="no limit"):
            ssn.limit_load(problem, apply)


def test_a_limit_load_leaves_a_worked_problem_as_it_was():
    block = Block([1.0, 1.0], [3, 3])
    load = block.constant(340.0)
    L = load * ufl.SpatialCoordinate(block.mesh)[1] ** 0.2 * block.v[0] * block.ds("x1")
    problem = block.problem(PERFECT, L, [block.hold("x0")], model="plane_stress", element="bbar")
    problem.solve()
    before = problem.u.x.array.copy(), problem.dissipation()
    assert ssn.limit_load(problem, lambda t: setattr(load, "value", t)).factor > 340
    assert problem.solve().iterations == 0
    assert_allclose(problem.u.x.array, before[0])
    assert problem.dissipation() == before[1] > 0


def test_a_support_added_later_holds_the_body_where_it_says():
    block = Block([1.0, 1.0], [3, 3])
    bcs = [block.hold("x0", 0), block.hold("y0", 1)]
    material = ssn.Material.elastic(E=E, nu=0.0)
    problem = block.problem(material, 100 * block.v[0] * block.ds("x1"), bcs)
    problem.solve()
    held = fem.Function(block.V)
    held.x.array[:] = problem.u.x.array / 2
    dofs = fem.locate_dofs_topological(block.V, 1, block.faces["x1"])
    for stop, share in (
        (fem.dirichletbc(held, dofs), 0.5),
        (ssn.Roller(block.faces["x1"]), 1.0),
        (ssn.Obstacle(block.faces["x1"], lambda x: 1 + 25 / E - x[0]), 0.75),
    ):
        problem.bcs = [*bcs, stop]
        problem.solve()
        assert_allclose(problem.reaction(stop), [-100 * share, 0], atol=1e-7)
    with pytest.raises(TypeError, match="bcs"):
        problem.bcs = ["clamp"]
    assert problem.bcs == (*bcs, stop)


@pytest.mark.parametrize(
    ("cell", "counts"), [("quadrilateral", [40, 40]), ("tetrahedron", [3] * 3)]
)
def test_all_ranks_together_give_the_result_of_one(cell, counts):
    results = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        block = Block([1.0] * len(counts), counts, cell=cell, comm=comm)
        motion = block.constant(np.zeros(block.dim))
        tool = ssn.Obstacle(block.faces["y1"], lambda x: 1 + 0.02 * x[0] ** 2 - x[1], motion, 0.2)
        side = ssn.Rigid(block.faces["y0"], force=5 * np.eye(block.dim)[0])
        springs = 1e6 * ufl.dot(ufl.TrialFunction(block.V), block.v) * block.ds("y0")
        bcs = [tool, side, ssn.Roller(block.faces["x0"])]
        problem = block.problem(STEEL, None, bcs, element="bbar", stiffness=springs)
        for motion.value[:2] in ([0, -2e-3], [1e-2, -3e-3]):
            problem.solve()
        results.append(np.r_[*map(problem.reaction, bcs), problem.dissipation()])
    assert results[0][-1] > 0
    assert_allclose(*results, rtol=1e-7, atol=1e-7)

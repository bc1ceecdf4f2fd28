"""`adapt` on a problem that a user has written."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from blocks import ELASTIC, Block, E
from bodies import PAPER, WORLD, adapt_square, box, held, plane, space, square
from catalogue import CATALOGUE, shell
from dolfinx import fem, mesh

import dolfinx_ssnplast as ssn

serial = pytest.mark.serial


def levels(problem, **options):
    return list(ssn.adapt(problem, **{"verbose": False} | options))


@serial
@pytest.mark.parametrize("name", CATALOGUE)
def test_levels_lead_from_the_problem_to_a_fine_solution(name):
    is_3d = "hedra" in name
    entry, fine = CATALOGUE[name](2), CATALOGUE[name](6 if is_3d else 20)
    problem, x = entry.solved(), entry.points
    first, *_, last = levels(problem, dt=entry.dt, max_dofs=5000 if is_3d else 1500)
    own, exact = problem.evaluate("displacement", x), fine.solved().evaluate("displacement", x)
    assert first.displacement(x) == pytest.approx(own, abs=1e-6 * np.abs(own).max())
    assert first.estimate == pytest.approx(problem.estimate().total, rel=1e-5)
    assert np.linalg.norm(last.displacement(x) - exact) < np.linalg.norm(own - exact) / 3
    for bc, twin in zip(problem.bcs, fine.problem.bcs, strict=True):
        assert first.reaction(bc) == pytest.approx(problem.reaction(bc), abs=1e-3)
        assert last.reaction(bc) == pytest.approx(fine.problem.reaction(twin), abs=5.0)


@pytest.mark.parametrize(
    "name",
    [
        "layers",
        "axisymmetric triangles",
        "tetrahedra",
        "periodic",
        "periodic tetrahedra",
        "friction",
    ],
)
def test_levels_do_not_depend_on_the_ranks(name):
    entries = [CATALOGUE[name](2, comm=comm) for comm in (MPI.COMM_SELF, WORLD)]
    budget, x = 2500 if "hedra" in name else 500, entries[0].points
    alone, shared = (levels(entry.problem, max_dofs=budget) for entry in entries)
    assert [level.dofs for level in shared] == [level.dofs for level in alone]
    assert len(shared) > 1
    assert shared[-1].estimate == pytest.approx(alone[-1].estimate, rel=1e-6)
    assert shared[-1].displacement(x) == pytest.approx(alone[-1].displacement(x), abs=1e-10)


def test_problem_gives_the_levels_of_the_call_by_tags_and_stays_as_it_was():
    case = square()
    by_tags = list(adapt_square(max_dofs=1000))
    for level, other in zip(levels(case.problem, max_dofs=1000), by_tags, strict=True):
        assert (level.dofs, level.t) == (other.dofs, None)
        assert level.energy == pytest.approx(other.energy, rel=1e-10)
        assert level.reaction(case.bc) == pytest.approx([0, 40 / 3], abs=1e-7)
        assert other.reaction(1) == pytest.approx([0, 40 / 3], abs=1e-7)
    assert len(set(level.mesh.degrees)) > 1 < len(set(level.mesh.depths))
    assert not case.problem.u.x.array.any()


@pytest.mark.parametrize(
    ("cell", "n", "budget", "exact"),
    [
        ("triangle", 4, 3000, 2.9831067e-3),
        pytest.param("tetrahedron", 3, 12_000, 1.5500677e-3, marks=serial),
    ],
)
def test_curved_simplices_keep_their_shape_and_near_the_closed_form(cell, n, budget, exact):
    problem = shell(cell, n)
    first, *_, last = levels(problem, max_dofs=budget)
    volumes = [
        WORLD.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(level.mesh))))
        for level in (first, last)
    ]
    assert volumes[1] == pytest.approx(volumes[0], rel=1e-12)
    assert last.displacement([[2, 0, 0]])[0, 0] == pytest.approx(exact, rel=1e-3)


@serial
def test_lug_still_turns_on_its_pin():
    """New vertices lie on the flat facets of the bore, whose own normals would hold it."""
    domain = box("triangle", (2, 8), (1.0, 0.0), (2.0, np.pi / 2))
    bore, start, end = (
        mesh.locate_entities_boundary(domain, 1, plane(*at))
        for at in ((0, 1), (1, 0), (1, np.pi / 2))
    )
    r, angle = domain.geometry.x.T[:2].copy()
    domain.geometry.x[:, :2] = np.c_[r * np.cos(angle), r * np.sin(angle)]
    turn = fem.Function(V := space(domain, 2))
    turn.interpolate(lambda x: 1e-3 * np.array([-x[1], x[0]]))
    drive = fem.dirichletbc(turn, fem.locate_dofs_topological(V, 1, start))
    L = ufl.TestFunction(V)[0] * ufl.ds(1, subdomain_data=mesh.meshtags(domain, 1, end, 1))
    problem = ssn.PlasticityProblem(V, ELASTIC, L, [ssn.Roller(bore), drive], model="plane_stress")
    last = levels(problem, max_dofs=2000)[-1]
    assert last.displacement([[0, 2]])[0, 0] == pytest.approx(-2e-3, rel=0.05)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("quadrilateral", 3)])
def test_conditions_keep_to_their_facets_and_vertices(cell, degree):
    """At degree 1, both ends of the edge that cuts the corner are held, and it is not."""
    V = space(mesh.create_unit_square(WORLD, 2, 2, mesh.CellType[cell]), degree)
    wave = fem.Function(V)
    wave.interpolate(lambda x: np.array([x[0] ** degree, 2 * x[1]]) / 1e3)
    corner = held(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 1), wave)
    vertex = mesh.locate_entities(V.mesh, 0, lambda x: np.isclose(x[0] - x[1], 1))
    V.mesh.topology.create_connectivity(0, 2)
    pin = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 0, vertex), V.sub(0))
    problem = ssn.PlasticityProblem(V, ELASTIC, None, [corner, pin], model="plane_stress")
    *_, last = levels(problem, strategy="uniform-h", max_dofs=2 * (8 * degree) ** 2)
    assert last.dofs == 2 * (8 * degree) ** 2 - 1
    u = 1e3 * last.displacement([[0.3, 1], [0, 0.6], [1, 0]])
    assert u.ravel()[:5] == pytest.approx([0.3**degree, 2, 0, 1.2, 0], abs=1e-12)


def test_tolerance_out_of_reach_gives_the_best_level_and_a_warning():
    problem = square(domain=box("triangle", 4)).problem
    with pytest.warns(UserWarning, match=r"tol=1e-05 was not reached within max_dofs=600"):
        found = levels(problem, tol=1e-5, max_dofs=600)
    assert found[-1].estimate == min(level.estimate for level in found)
    assert 540 < found[-1].dofs <= 600
    *_, before, last = levels(problem, tol=0.05, max_dofs=20_000_000)
    assert last.estimate <= 0.05 < before.estimate


def test_each_rank_holds_its_share_of_the_leaves_by_their_cost():
    domain = box("quadrilateral", 3)
    hp = ssn.HpMesh(domain, 1)
    for _ in range(4):
        hp = hp.refine(hp.midpoints[:, 0] > 0.3)
    hp = hp.raise_degree(hp.midpoints[:, 1] > 0.5, by=3)
    own = hp._forest.degrees
    assert WORLD.allreduce(len(own)) == len(hp)
    assert ((own + 1) ** 3).sum() == pytest.approx(((hp.degrees + 1) ** 3).sum() / WORLD.size, 0.01)
    if WORLD.rank == 0:  # Reading the mesh needs no other rank.
        assert (hp.sizes**2).sum() == pytest.approx(4)
        assert hp.sizes**2 @ hp.midpoints == pytest.approx([0, 0], abs=1e-12)


def test_what_cannot_be_carried_is_refused_by_name():
    block = Block([1.0, 1.0], [2, 2])
    v, clamp = block.v, block.hold("y0")
    at_points = basix.ufl.quadrature_element("quadrilateral", degree=4)
    heat = fem.Function(fem.functionspace(block.mesh, at_points), name="heat")
    half = fem.locate_dofs_geometrical(block.V, lambda x: np.isclose(x[1], 1) & (x[0] < 0.3))
    graded = ssn.Material.elastic(E=E * ufl.CellDiameter(block.mesh), nu=0.3)
    for problem, cause in [
        (block.problem(ELASTIC, None, [clamp], initial_strain=heat), "initial_strain.*'heat'"),
        (block.problem(ELASTIC, heat * v[0] * ufl.dx(degree=4), [clamp]), "L cannot.*'heat'"),
        (block.problem(graded, None, [clamp]), "E cannot be carried.*CellDiameter"),
        (block.problem(ELASTIC, fem.form(v[0] * ufl.dx), [clamp]), "L is a compiled form"),
        (block.problem(ELASTIC, v[0] * ufl.dP, [clamp]), "L has a force at a point"),
        (block.problem(ELASTIC, v[0].dx(0) * ufl.ds, [clamp]), "L has a derivative"),
        (
            block.problem(ELASTIC, None, [clamp, fem.dirichletbc(np.zeros(2), half, block.V)]),
            r"bcs\[1\] cannot be carried",
        ),
    ]:
        with pytest.raises(ValueError, match=cause):
            ssn.adapt(problem)


def test_misuse():
    case = square()
    with pytest.raises(TypeError, match="takes no material"):
        ssn.adapt(case.problem, PAPER)
    with pytest.raises(ValueError, match="uniform-p"):
        ssn.adapt(square(domain=box("triangle", 2)).problem, strategy="uniform-p")
    running = ssn.adapt(case.problem, verbose=False)
    with pytest.raises(ValueError, match="bc must be one"):
        next(running).reaction(square().bc)
    case.solve(2.0)
    with pytest.raises(ValueError, match="must not change while adapt"):
        next(running)
    case.solve(0.0)
    with pytest.warns(UserWarning, match="single step from rest"):
        ssn.adapt(case.problem)

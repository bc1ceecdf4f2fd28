"""Meshes as Gmsh makes them, read with DOLFINx's own reader."""

import contextlib

import numpy as np
import pytest
import ufl
from bodies import PAPER, WORLD, held, integral, plane, pressurized, space, surface
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh, read_from_msh
from dolfinx.mesh import locate_entities_boundary

import dolfinx_ssnplast as ssn

gmsh = pytest.importorskip("gmsh")
serial = pytest.mark.serial


@contextlib.contextmanager
def session(**options):
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield
    finally:
        gmsh.finalize()


def generated(dim):
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 1)
    gmsh.model.mesh.generate(dim)
    return model_to_mesh(gmsh.model, WORLD, 0, gdim=dim).mesh


@pytest.fixture
def meshed(folder):
    """Meshes what `draw` makes with OpenCASCADE, saves it and reads it back."""

    def make(
        draw,
        dim,
        size,
        order=2,
        quadrilaterals=False,
        hexahedra=False,
        clockwise=False,
        curvature=0,
    ):
        if WORLD.rank == 0:
            with session():
                draw(gmsh.model.occ)
                gmsh.model.occ.synchronize()
                gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 1)
                gmsh.option.setNumber("Mesh.MeshSizeMax", size)
                gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", curvature)
                gmsh.option.setNumber("Mesh.RecombineAll", quadrilaterals)
                gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 3)
                gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 2 * hexahedra)
                gmsh.model.mesh.generate(dim)
                gmsh.model.mesh.setOrder(order)
                if clockwise:
                    gmsh.model.mesh.reverse()
                gmsh.write(str(folder / "part.msh"))
        return read_from_msh(folder / "part.msh", WORLD, gdim=dim).mesh

    return make


def plate(occ):
    occ.cut([(2, occ.addRectangle(0, 0, 0, 100, 100))], [(2, occ.addDisk(100, 0, 0, 10, 10))])


@pytest.mark.parametrize(
    ("degree", "options"),
    [
        (2, {"clockwise": True}),
        (3, {"quadrilaterals": True}),
        (3, {"quadrilaterals": True, "clockwise": True}),
    ],
)
def test_elastic_perforated_plate_has_the_published_values(meshed, degree, options):
    """From Stein (ed.), Error-controlled Adaptive Finite Elements in Solid Mechanics."""
    V = space(
        meshed(plate, 2, 6.0 if degree > 2 else 2.5, curvature=40 * (5 - degree), **options), degree
    )
    top = surface(V.mesh, plane(1, 100), 4)
    bcs = [held(V, plane(1, 0), axis=1), held(V, plane(0, 100), axis=0)]
    material = ssn.Material.from_uniaxial(E=206900.0, nu=0.29, yield_stress=1e6)
    problem = ssn.PlasticityProblem(
        V, material, 450 * ufl.TestFunction(V)[1] * top, bcs, model="plane_strain"
    )
    problem.solve()
    u = problem.evaluate("displacement", [[90, 0], [100, 100], [0, 100]])
    computed = [u[0, 0], u[1, 1], u[2, 0], integral(problem.u[1] * top)]
    assert computed == pytest.approx([0.021290, 0.20951, 0.076758, 20.40344], rel=3e-4)


@serial
@pytest.mark.parametrize(("size", "hexahedra"), [(0.22, False), (0.5, True)])
def test_sphere_of_curved_cells_has_the_closed_form(meshed, size, hexahedra):
    def shell(occ):
        outer, inner = (
            [(3, occ.addSphere(0, 0, 0, r, angle1=0, angle3=np.pi / 2))] for r in (2, 1)
        )
        occ.cut(outer, inner)

    problem = pressurized(meshed(shell, 3, size, hexahedra=hexahedra), 2, PAPER, "3d", 8.7940245473)
    problem.solve()
    assert np.diag(problem.evaluate("displacement", 2 * np.eye(3))) == pytest.approx(
        1.5500677e-3, rel=2e-3
    )


@pytest.mark.filterwarnings("ignore::dolfinx_ssnplast.SmallStrainWarning")
@pytest.mark.parametrize(
    ("model", "hardening", "degree", "options"),
    [
        ("plane_strain", 1e3, 2, {"quadrilaterals": True}),
        pytest.param("plane_strain", 0.0, 2, {"quadrilaterals": True}, marks=serial),
        pytest.param("plane_stress", 1e3, 1, {"order": 1}, marks=serial),
        pytest.param("plane_stress", 0.0, 2, {}, marks=serial),
    ],
)
def test_notched_specimen_is_pulled_unloaded_and_reversed(
    meshed, model, hardening, degree, options
):
    """Each step is some twenty times the displacement at first yield, and none is halved."""

    def specimen(occ):
        notches = [(2, occ.addDisk(x, 0, 0, 3, 3)) for x in (-10, 10)]
        occ.cut([(2, occ.addRectangle(-10, -25, 0, 20, 50))], notches)

    V = space(meshed(specimen, 2, 1.5, **options), degree)
    pull = fem.Constant(V.mesh, np.zeros(2))
    base, grip = held(V, plane(1, -25)), held(V, plane(1, 25), pull)
    steel = ssn.Material.from_uniaxial(210e3, 0.3, 355.0, kinematic_modulus=hardening)
    problem = ssn.PlasticityProblem(V, steel, bcs=[base, grip], model=model)
    forces = []
    for pull.value[1] in (0.5, 0.45, -0.5, 0.0):
        problem.solve()
        forces.append(problem.reaction(grip)[1])
        assert np.allclose(problem.reaction(base), -problem.reaction(grip), atol=1e-3)
    # The ligament is 14 wide. The notch raises its limit by less than Prandtl's 1 + pi / 2.
    assert 14 * 355 < forces[0] < 14 * 355 * 2 / np.sqrt(3) * (1 + np.pi / 2)
    assert abs(forces[1]) < forces[0]
    assert forces[2] == pytest.approx(-forces[0], rel=0.02)


@serial
def test_triangles_that_recombination_leaves_are_named():
    with session(RecombineAll=1, RecombinationAlgorithm=0, MeshSizeMax=0.17):
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        domain = generated(2)
    with pytest.raises(ValueError, match=r"quadrilateral and triangle.*RecombinationAlgorithm"):
        ssn.HpMesh(domain)


def test_inverted_curved_cells_are_counted_and_placed():
    with session(ElementOrder=2, MeshSizeMax=30):
        occ = gmsh.model.occ
        occ.cut(*([(3, occ.addCylinder(0, 0, 0, 0, 0, 50, radius))] for radius in (50, 49)))
        domain, cells = generated(3), gmsh.model.mesh.getElements(3)[1][0]
        count = (np.array(gmsh.model.mesh.getElementQualities(cells, "minDetJac")) < 0).sum()
    assert count > 0
    with pytest.raises(ValueError, match=rf"{count} inverted.*near \(.*Mesh.HighOrderOptimize"):
        ssn.PlasticityProblem(space(domain, 2), PAPER)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (3, 1), (3, 2)])
def test_lug_turns_freely_on_its_pin(meshed, dim, order):
    def lug(occ):
        if dim == 2:
            occ.cut([(2, occ.addRectangle(-2, -2, 0, 8, 4))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
        else:
            bore = occ.addCylinder(0, 0, -1, 0, 0, 3, 1)
            occ.cut([(3, occ.addBox(-2, -2, 0, 8, 4, 0.3))], [(3, bore)])

    domain = meshed(lug, dim, 0.8, order, curvature=14)
    V = space(domain, 2)
    bore = locate_entities_boundary(domain, dim - 1, lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
    bcs = [ssn.Roller(bore)] + [held(V, plane(2, 0), axis=2) for _ in range(dim - 2)]
    problem = ssn.PlasticityProblem(V, PAPER, None, bcs, model=f"{dim}d")
    with pytest.raises(ValueError, match="1 of its rigid-body motions"):
        problem.solve()
    problem.bcs = [*bcs, held(V, plane(0, 6), fem.Constant(domain, 0.06), axis=1)]
    problem.solve()
    assert problem.evaluate("displacement", [[-2, 2, 0][:dim]])[0, :2] == pytest.approx([-0.02] * 2)

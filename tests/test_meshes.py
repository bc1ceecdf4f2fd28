"""Meshes in several pieces, meshes that move, and unusual coordinate elements."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from bodies import PAPER, WORLD, held, plane, space
from dolfinx import fem, io, mesh
from specimens import E, H, Specimen, Y, loaded_bar, metal, sheet

import dolfinx_ssnplast as ssn

SQUARE = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])


def made_of(points, cells, element=None):
    element = element or basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    count = None if WORLD.rank == 0 else 0
    return mesh.create_mesh(WORLD, np.array(cells)[:count], ufl.Mesh(element), points[:count])


def two_squares(second):
    return made_of(np.r_[SQUARE, second], np.arange(8).reshape(2, 4))


@pytest.mark.parametrize(
    "second", [SQUARE + np.array([1, 0]), SQUARE * 0.2 + [1, 0.1]], ids=["matching", "small"]
)
def test_parts_that_touch_but_are_not_merged(second):
    domain = two_squares(second)
    with pytest.raises(ValueError, match=r"touch or overlap near \(1, 0\.[52]\).*fragment"):
        ssn.PlasticityProblem(space(domain, 2), PAPER, model="2d")
    with pytest.raises(ValueError, match="touch"):
        ssn.adapt(domain, PAPER, model="2d")


@pytest.mark.parametrize("axis", [None, 0])
def test_each_separate_part_needs_its_supports(axis):
    V = space(two_squares(SQUARE + np.array([2, 0])), 2)
    drive = fem.Constant(V.mesh, 0.0)
    bcs = [held(V, plane(0, 2), axis=axis), held(V, plane(0, 0)), held(V, plane(0, 3), drive, 0)]
    bars = Specimen(V, metal(nu=0.0, yield_stress=Y), drive, None, bcs)
    if axis is None:
        assert bars.ramp(0.001).force() == pytest.approx(E * 0.001)
    else:
        with pytest.raises(ValueError, match=r"1 of its rigid-body motions.*2 parts"):
            bars.ramp(0.001)


def test_part_that_hangs_on_one_node_needs_a_support_too():
    V = space(made_of(np.r_[SQUARE, SQUARE[1:] + 1], [[0, 1, 2, 3], [3, 4, 5, 6]]), 1)
    L, clamp = ufl.TestFunction(V)[0] * ufl.dx, held(V, plane(0, 0))
    with pytest.raises(ValueError, match="turn about the nodes"):
        ssn.PlasticityProblem(V, PAPER, L, [clamp], model="2d").solve()
    bcs = [clamp, held(V, plane(0, 2), axis=0)]
    assert ssn.PlasticityProblem(V, PAPER, L, bcs, model="2d").solve().converged


def test_mesh_that_has_moved_is_refused(folder):
    domain = sheet()
    bar = loaded_bar(metal(yield_stress=Y), domain)
    domain.geometry.x[:, 0] *= 1 + (WORLD.rank == 0)
    for call in (bar.problem.solve, bar.stress, lambda: bar.problem.write(folder / "bar.pvd")):
        with pytest.raises(ValueError, match="mesh has moved"):
            call()


def row_of_boxes(points):
    """The nodes and cells of ten boxes, each with nodes at these reference points."""
    boxes = np.concatenate([points + i * np.eye(points.shape[1])[0] for i in range(10)])
    nodes, cells = np.unique(boxes.round(12), axis=0, return_inverse=True)
    return nodes, cells.reshape(10, -1).astype(np.int64)


def lagrange_bar(cell, degree=1, create=basix.create_element):
    scalar = create(
        basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.equispaced
    )
    nodes, cells = row_of_boxes(scalar.points)
    element = basix.ufl.blocked_element(basix.ufl.wrap_element(scalar), shape=nodes.shape[1:])
    return made_of(nodes, cells, element)


def serendipity_bar(path):
    """XDMF lists a cell's corners ring by ring, then the middles of the rings' edges and posts."""
    ring = SQUARE[[0, 1, 3, 2]]
    middles = (ring + np.roll(ring, -1, axis=0)) / 2
    layers = [(ring, 0), (ring, 1), (middles, 0), (middles, 1), (ring, 0.5)]
    nodes, cells = row_of_boxes(np.concatenate([np.c_[xy, [z] * 4] for xy, z in layers]))

    def item(table):
        (rows, columns), numbers = table.shape, " ".join(map(str, table.ravel()))
        return f'<DataItem Dimensions="{rows} {columns}" Format="XML">{numbers}</DataItem>'

    path.write_text(
        '<Xdmf Version="3.0"><Domain><Grid Name="mesh">'
        f'<Topology TopologyType="Hexahedron_20">{item(cells)}</Topology>'
        f'<Geometry GeometryType="XYZ">{item(nodes)}</Geometry></Grid></Domain></Xdmf>'
    )
    with io.XDMFFile(WORLD, path, "r", io.XDMFFile.Encoding.ASCII) as file:
        return file.read_mesh()


def tip(domain):
    V, weight = space(domain, 2), fem.Constant(domain, 0.0)
    # DOLFINx's search for boundary facets takes the default order of the nodes for granted.
    wall = fem.locate_dofs_geometrical(V, plane(0, 0))
    bcs, L = (
        [fem.dirichletbc(np.zeros(domain.geometry.dim), wall, V)],
        weight * ufl.TestFunction(V)[1] * ufl.dx,
    )
    return (
        Specimen(V, metal(yield_stress=Y, kinematic_modulus=H), weight, L, bcs)
        .ramp(1.9)
        .displacement(9.9)
    )


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "cell", ["quadrilateral", pytest.param("hexahedron", marks=pytest.mark.serial)]
)
def test_coordinate_element_in_tensor_product_order(cell, degree):
    domain = lagrange_bar(cell, degree, basix.create_tp_element)
    assert tip(domain) == pytest.approx(tip(lagrange_bar(cell)), abs=1e-8)
    hp = ssn.HpMesh(domain).refine([0, 1])
    assert (hp.sizes**domain.geometry.dim).sum() == pytest.approx(10)


@pytest.mark.serial
def test_serendipity_coordinate_element(tmp_path):
    domain = serendipity_bar(tmp_path / "bar.xdmf")
    assert tip(domain) == pytest.approx(tip(lagrange_bar("hexahedron")), abs=1e-8)

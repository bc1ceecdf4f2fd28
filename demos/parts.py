"""Steel parts, meshed with Gmsh as engineers would. Lengths are in mm."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx import fem, io, mesh

CLAMPED, MOVED = 1, 2
occ = gmsh.model.occ


@dataclass(frozen=True)
class Part:
    """A solid with one flat face clamped, and another moved along an axis and free otherwise.

    Attributes:
        solid: Draws it.
        clamped: The axis normal to that face, and its coordinate there.
        moved: Likewise.
        axis: That of the motion.
        travel: A motion that takes the part well past yield.
        size: Of the cells.
        order: Of the cells.
    """

    solid: Callable[[], object]
    clamped: tuple[int, float]
    moved: tuple[int, float]
    axis: int
    travel: float
    size: float
    order: int = 2

    def generate(self) -> None:
        """Make the mesh in a Gmsh that has been initialized."""
        gmsh.option.setNumber("General.Terminal", 0)
        self.solid()
        occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], 1)
        boxes = {tag: gmsh.model.getBoundingBox(2, tag) for _, tag in gmsh.model.getEntities(2)}
        for group, (axis, value) in ((CLAMPED, self.clamped), (MOVED, self.moved)):
            on = [tag for tag, box in boxes.items() if np.allclose(box[axis::3], value, atol=1e-3)]
            gmsh.model.addPhysicalGroup(2, on, group)
        gmsh.option.setNumber("Mesh.MeshSizeMax", self.size)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)
        gmsh.option.setNumber("Mesh.ElementOrder", self.order)
        gmsh.option.setNumber("Mesh.HighOrderOptimize", 1)
        gmsh.model.mesh.generate(3)

    def mesh(self) -> io.gmsh.MeshData:
        gmsh.initialize()
        if MPI.COMM_WORLD.rank == 0:
            self.generate()
        data = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, rank=0)
        gmsh.finalize()
        return data

    def supports(
        self, data: io.gmsh.MeshData
    ) -> tuple[fem.FunctionSpace, fem.Constant, list[fem.DirichletBC]]:
        """The space, the motion, and the conditions on the clamped and on the moved face."""
        V = fem.functionspace(data.mesh, ("Lagrange", self.order, (3,)))
        motion, along = fem.Constant(data.mesh, 0.0), V.sub(self.axis)
        wall = fem.locate_dofs_topological(V, 2, data.facet_tags.find(CLAMPED))
        end = fem.locate_dofs_topological(along, 2, data.facet_tags.find(MOVED))
        bcs = [fem.dirichletbc(np.zeros(3), wall, V), fem.dirichletbc(motion, end, along)]
        return V, motion, bcs


def cut(solid: int, *tools: int) -> None:
    occ.cut([(3, solid)], [(3, tool) for tool in tools])


def bracket() -> None:
    """An angle, 10 thick, with a fillet and two bolt holes."""
    corner = occ.addCylinder(18, 0, 18, 0, 40, 0, 8)
    voids = occ.addBox(18, 0, 10, 80, 40, 80), occ.addBox(10, 0, 18, 80, 40, 80), corner
    holes = occ.addCylinder(50, 20, 0, 0, 0, 10, 6), occ.addCylinder(0, 20, 45, 10, 0, 0, 6)
    cut(occ.addBox(0, 0, 0, 80, 40, 70), *voids, *holes)


def elbow() -> None:
    """A quarter bend of a pipe with a thin wall: one cell through it."""
    cut(*(occ.addTorus(0, 0, 0, 150, radius, angle=np.pi / 2) for radius in (50, 48)))


def notched_bar() -> None:
    """A round bar with a groove."""
    cut(occ.addCylinder(0, 0, -30, 0, 0, 60, 9), occ.addTorus(0, 0, 0, 9, 4))


PARTS = {
    "bracket": Part(bracket, (2, 70), (0, 80), axis=2, travel=4.0, size=2.8),
    "elbow": Part(elbow, (1, 0), (0, 0), axis=1, travel=4.0, size=7.5),
    "bar": Part(notched_bar, (2, -30), (2, 30), axis=2, travel=0.2, size=2.2),
    "linear_bar": Part(notched_bar, (2, -30), (2, 30), axis=2, travel=0.2, size=1.0, order=1),
}


def plate(size: float) -> None:
    """Mesh a quarter of a sheet, 50 by 80 with a hole of radius 20, in curved quadrilaterals."""
    gmsh.option.setNumber("General.Terminal", 0)
    sheet, hole = occ.addRectangle(0, 0, 0, 50, 80), occ.addDisk(0, 0, 0, 20, 20)
    ((_, surface),), _ = occ.cut([(2, sheet)], [(2, hole)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [surface], 1)
    for name, value in {"MeshSizeMax": size, "RecombineAll": 1, "ElementOrder": 2}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 3)
    gmsh.model.mesh.generate(2)


def plate_supports(V: fem.FunctionSpace) -> tuple[fem.Constant, list[fem.DirichletBC]]:
    """The pull, and the conditions on the two lines of symmetry and on the grip."""

    def held(axis: int, position: float, value: fem.Constant | float) -> fem.DirichletBC:
        facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[axis], position))
        dofs = fem.locate_dofs_topological(V.sub(axis), 1, facets)
        return fem.dirichletbc(value, dofs, V.sub(axis))

    pull = fem.Constant(V.mesh, 0.0)
    return pull, [held(0, 0, 0.0), held(1, 0, 0.0), held(1, 80, pull)]

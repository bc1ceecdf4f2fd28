"""A perforated steel plate from Gmsh goes through a load cycle. Units are N and mm."""

import gmsh
import numpy as np
from common import COMM, command_line, paint, panels, save, say
from dolfinx import fem, io, mesh

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()

# A quarter of the plate, in curved quadrilaterals.
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
(plate,), _ = occ.cut([(2, occ.addRectangle(0, 0, 0, 50, 80))], [(2, occ.addDisk(0, 0, 0, 20, 20))])
occ.synchronize()
gmsh.model.addPhysicalGroup(2, [plate[1]], 1)
for name, value in {
    "MeshSizeMax": 10 if args.small else 1.5,
    "RecombineAll": 1,
    "ElementOrder": 2,
}.items():
    gmsh.option.setNumber(f"Mesh.{name}", value)
gmsh.model.mesh.generate(2)
domain = io.gmsh.model_to_mesh(gmsh.model, COMM, rank=0, gdim=2).mesh
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))


def held(axis: int, position: float, value: fem.Constant | float) -> fem.DirichletBC:
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[axis], position))
    return fem.dirichletbc(value, fem.locate_dofs_topological(V.sub(axis), 1, facets), V.sub(axis))


pull = fem.Constant(domain, 0.0)
grip = held(1, 80, pull)
curve = [(0.0, 355.0), (0.01, 385.0), (0.04, 430.0), (0.15, 470.0)]  # plastic strain, MPa
steel = ssn.Material.from_uniaxial(E=210e3, nu=0.3, hardening_curve=curve, kinematic_modulus=5e3)
problem = ssn.PlasticityProblem(
    V, steel, bcs=[held(0, 0, 0.0), held(1, 0, 0.0), grip], model="plane_stress"
)


def apply(t: float) -> None:
    pull.value = 0.3 * np.sin(2 * np.pi * t)


loop = [(0.0, 0.0)]
for step in ssn.load_path(problem, apply, np.linspace(0, 1.25, 6 if args.small else 61)[1:]):
    loop.append((float(pull.value), problem.reaction(grip)[1] / 1e3))
    problem.write(args.output / "plate.pvd", step.t)
say(f"The grip ends at {loop[-1][1]:.2f} kN per mm. Wrote {args.output / 'plate.pvd'}")

figure, (left, right) = panels(2, 4.6, 4.4)
left.plot(*zip(*loop, strict=True), marker=".")
left.set(xlabel="displacement of the grip (mm)", ylabel="force per thickness (kN/mm)")
left.grid(alpha=0.3)
figure.colorbar(
    paint(right, domain, problem.von_mises, cmap="inferno"), label="von Mises stress (MPa)"
)
save(figure, args.output / "plate.png")

"""A 3D bracket under MPI, whose load cycle can be stopped and resumed on any number of ranks.

mpirun -n 2 python demos/demo_restart.py --stop-at 1
mpirun -n 3 python demos/demo_restart.py --resume
"""

import gmsh
import numpy as np
from common import COMM, command_line, panels, save, say
from dolfinx import fem, io, mesh

import dolfinx_ssnplast as ssn

parser = command_line(__doc__)
parser.add_argument("--stop-at", type=float, default=3.0, help="the time to stop at, up to 3")
parser.add_argument("--resume", action="store_true", help="go on from the checkpoint")
args = parser.parse_args()
checkpoint, record = args.output / "restart.npz", args.output / "restart.csv"

# An angle with a rounded inner corner and a hole, in curved tetrahedra. Units are N and mm.
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
pocket = occ.extrude([(2, occ.addRectangle(8, 8, 0, 80, 80, roundedRadius=6))], 0, 0, 24)[1]
hole = (3, occ.addCylinder(30, -1, 12, 0, 10, 0, 5))
(part,), _ = occ.cut([(3, occ.addBox(0, 0, 0, 60, 40, 24))], [pocket, hole])
occ.synchronize()
gmsh.model.addPhysicalGroup(3, [part[1]], 1)
gmsh.option.setNumber("Mesh.MeshSizeMax", 12 if args.small else 3.5)
gmsh.option.setNumber("Mesh.ElementOrder", 1 if args.small else 2)
gmsh.model.mesh.generate(3)
domain = io.gmsh.model_to_mesh(gmsh.model, COMM, rank=0).mesh

V = fem.functionspace(domain, ("Lagrange", 1 if args.small else 2, (3,)))
wall, end = (
    mesh.locate_entities_boundary(domain, 2, lambda x, at=at: np.isclose(x[0], at))
    for at in (0, 60)
)
push = fem.Constant(domain, 0.0)
bolted = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, wall), V)
pushed = fem.dirichletbc(push, fem.locate_dofs_topological(V.sub(1), 2, end), V.sub(1))
steel = ssn.Material.from_uniaxial(
    E=210e3,
    nu=0.3,
    kinematic_modulus=4e3,
    hardening_curve=lambda strain: 455 - 100 * np.exp(-30 * strain),
)
problem = ssn.PlasticityProblem(V, steel, bcs=[bolted, pushed])

rows = [(0.0, 0.0, 0.0, COMM.size)]  # time, displacement, force, ranks
if args.resume:
    problem.load(checkpoint)
    rows = [row for row in np.loadtxt(record, delimiter=",") if row[0] <= problem.time]
    say(f"Resuming at t = {problem.time:g}")


def apply(t: float) -> None:
    push.value = np.interp(t, [0, 1, 3], [0, 1.5, -1.5])


times = np.linspace(0, 3, 4 if args.small else 19)
for step in ssn.load_path(problem, apply, times[(times > rows[-1][0]) & (times <= args.stop_at)]):
    rows.append((step.t, float(push.value), problem.reaction(pushed)[1] / 1e3, COMM.size))
    say(f"t = {step.t:.2f}: {rows[-1][2]:7.3f} kN after {step.report.iterations} iterations")
    problem.write(args.output / "restart.pvd")
    if COMM.rank == 0:
        np.savetxt(record, rows, delimiter=",", header="time,displacement,force,ranks")
    problem.save(checkpoint)

figure, (axes,) = panels(1, 5.6, 4.2)
_, displacement, force, ranks = np.transpose(rows)
axes.plot(displacement, force, color="0.6")
for count in np.unique(ranks):
    axes.plot(
        displacement[ranks == count], force[ranks == count], "o", label=f"mpirun -n {count:.0f}"
    )
axes.set(xlabel="displacement of the end (mm)", ylabel="force (kN)")
axes.legend()
save(figure, args.output / "restart.png")

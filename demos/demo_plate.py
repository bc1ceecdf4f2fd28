"""A perforated steel plate from Gmsh goes through a load cycle. Units are N and mm."""

import gmsh
import numpy as np
from common import COMM, command_line, paint, panels, save, say
from dolfinx import fem, io
from parts import plate, plate_supports

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()

gmsh.initialize()
plate(10 if args.small else 1.5)
domain = io.gmsh.model_to_mesh(gmsh.model, COMM, rank=0, gdim=2).mesh
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
pull, (*mirrors, grip) = plate_supports(V)
curve = [(0.0, 355.0), (0.01, 385.0), (0.04, 430.0), (0.15, 470.0)]  # plastic strain, MPa
steel = ssn.Material.from_uniaxial(E=210e3, nu=0.3, hardening_curve=curve, kinematic_modulus=5e3)
problem = ssn.PlasticityProblem(V, steel, bcs=[*mirrors, grip], model="plane_stress")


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

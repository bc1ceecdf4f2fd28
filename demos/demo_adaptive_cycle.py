"""The perforated plate is pulled and pushed back, with an estimated error below 1 % throughout."""

import gmsh
import numpy as np
from common import COMM, command_line, say
from dolfinx import fem, io
from parts import plate, plate_supports

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()

gmsh.initialize()
plate(16.0)
domain = io.gmsh.model_to_mesh(gmsh.model, COMM, rank=0, gdim=2).mesh
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
pull, (*mirrors, grip) = plate_supports(V)
steel = ssn.Material.from_uniaxial(E=210e3, nu=0.3, yield_stress=355.0, kinematic_modulus=5e3)
problem = ssn.PlasticityProblem(V, steel, bcs=[*mirrors, grip], model="plane_stress")


def apply(t: float) -> None:
    pull.value = 0.15 * min(t, 2 - t)


times, tol = (np.array([1, 3]), 0.1) if args.small else (np.arange(1, 13) / 4, 0.01)
for level in ssn.adapt_path(problem, apply, times, tol):
    say(f"{'':>9} The grip carries {level.reaction(grip)[1] / 1e3:.3f} kN per mm.")
    level.write(args.output / "adaptive_cycle.pvd")
level.plot(args.output / "adaptive_cycle.png")
say(f"Wrote {args.output / 'adaptive_cycle.pvd'} and {args.output / 'adaptive_cycle.png'}")

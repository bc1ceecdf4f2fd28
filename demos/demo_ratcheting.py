"""A tube under a steady pressure is pulled and pushed, and swells a little in every cycle.

The steel has two back stresses after Chaboche. Units are N and mm.
"""

import numpy as np
import ufl
from common import COMM, command_line, panels, save, say
from dolfinx import fem, mesh

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()
INNER, OUTER, LENGTH, PRESSURE, AMPLITUDE = 19.0, 21.0, 1.0, 8.0, 0.004
cycles, steps = (2, 8) if args.small else (10, 48)

wall = mesh.create_rectangle(
    COMM, [[INNER, 0], [OUTER, LENGTH]], [4, 1], mesh.CellType.quadrilateral
)
V = fem.functionspace(wall, ("Lagrange", 2, (2,)))


def end(z: float, motion: fem.Constant | float) -> fem.DirichletBC:
    facets = mesh.locate_entities_boundary(wall, 1, lambda x: np.isclose(x[1], z))
    return fem.dirichletbc(motion, fem.locate_dofs_topological(V.sub(1), 1, facets), V.sub(1))


stretch = fem.Constant(wall, 0.0)
grip = end(LENGTH, stretch)
bore = mesh.locate_entities_boundary(wall, 1, lambda x: np.isclose(x[0], INNER))
ds = ufl.ds(1, domain=wall, subdomain_data=mesh.meshtags(wall, 1, bore, 1))
L = PRESSURE * 2 * np.pi * INNER * ufl.TestFunction(V)[0] * ds
steel = ssn.Material.from_uniaxial(200e3, 0.3, 200.0, back_stresses=[(60e3, 300.0), (2e3, 0.0)])
problem = ssn.PlasticityProblem(
    V, steel, L, [end(0, 0.0), grip], model="axisymmetric", element="bbar"
)


def apply(t: float) -> None:
    stretch.value = AMPLITUDE * LENGTH * np.sin(2 * np.pi * t)


rows = []
for _ in ssn.load_path(problem, apply, np.arange(cycles * steps + 1) / steps):
    hoop = problem.evaluate("displacement", [[OUTER, 0]])[0, 0] / OUTER
    stress = problem.reaction(grip)[1] / (np.pi * (OUTER**2 - INNER**2))
    rows.append((100 * stretch.value / LENGTH, stress, 100 * hoop))
axial, stress, hoop = np.transpose(rows)
say(f"The hoop strain after each cycle, in %: {hoop[steps::steps].round(3)}")

figure, (left, right) = panels(2)
left.plot(axial, stress, linewidth=0.8)
left.set(xlabel="axial strain (%)", ylabel="axial stress (MPa)")
right.plot(hoop, axial, linewidth=0.8)
right.set(xlabel="hoop strain (%)", ylabel="axial strain (%)")
save(figure, args.output / "ratcheting.png")

"""A periodic cell of a perforated sheet is sheared, and gives the sheet's stress-strain curve."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from common import command_line, paint, panels, save, say
from dolfinx import fem, mesh

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()
HOLE, LAYERS, comm = 0.2, 3 if args.small else 16, MPI.COMM_WORLD

# Rays lead from the hole to the sides of the unit square.
rays = 8 * LAYERS
angles = 2 * np.pi * np.arange(rays) / rays
directions = np.c_[np.cos(angles), np.sin(angles)]
lengths = np.geomspace(HOLE, 0.5 / abs(directions).max(axis=1), LAYERS + 1)
points = (lengths[:, :, None] * directions).reshape(-1, 2)
numbers = np.arange(len(points)).reshape(-1, rays)
beside = np.roll(numbers, -1, axis=1)
cells = np.stack([numbers[:-1], numbers[1:], beside[:-1], beside[1:]], axis=2).reshape(-1, 4)
mine = slice(None if comm.rank == 0 else 0)
element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
cell = mesh.create_mesh(comm, cells[mine], ufl.Mesh(element), points[mine])

V = fem.functionspace(cell, ("Lagrange", 2, (2,)))
strain = fem.Constant(cell, np.zeros((2, 2)))
steel = ssn.Material.from_uniaxial(E=210e3, nu=0.3, yield_stress=355.0, kinematic_modulus=2e3)
problem = ssn.PlasticityProblem(V, steel, None, [ssn.Periodic(strain)], model="plane_stress")
mean_shear = fem.form(problem.stress[0, 1] * ufl.dx)


def apply(t: float) -> None:
    strain.value[:] = [[0, t], [t, 0]]


curve = [(0.0, 0.0)]
for step in ssn.load_path(problem, apply, np.linspace(2e-4, 3e-3, 15)):
    curve.append((100 * step.t, comm.allreduce(fem.assemble_scalar(mean_shear))))
say(f"At a shear strain of {curve[-1][0]:.1f} %, the sheet carries {curve[-1][1]:.1f} MPa.")

figure, (left, right) = panels(2)
left.plot(*np.transpose(curve), ".-")
left.set(xlabel="mean strain xy (%)", ylabel="mean stress xy (MPa)")
flow = paint(right, cell, problem.accumulated_plastic_strain)
figure.colorbar(flow, label="accumulated plastic strain")
save(figure, args.output / "periodic.png")

"""A Brinell test: a 10 mm ball is pressed into steel, and leaves an imprint."""

from mpi4py import MPI

import numpy as np
import ufl
from common import command_line, paint, panels, save, say
from dolfinx import fem, mesh

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()
RADIUS, DEPTH, n = 5.0, 0.008, 8 if args.small else 40
block = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
axis, top, bottom = (
    mesh.locate_entities_boundary(block, 1, lambda x, k=k, at=at: np.isclose(x[k], at))
    for k, at in ((0, 0), (1, 0), (1, 1))
)
x = block.geometry.x
x[:] = (0.7 * x + 9.3 * x**7) * [1, -1, 0]
V = fem.functionspace(block, ("Lagrange", 2, (2,)))

motion = fem.Constant(block, np.zeros(2))
ball = ssn.Obstacle(
    top, lambda x: ufl.sqrt(x[0] ** 2 + (x[1] - RADIUS) ** 2) - RADIUS, motion, friction=0.1
)
steel = ssn.Material.from_uniaxial(E=210e3, nu=0.3, yield_stress=355.0, isotropic_modulus=2e3)
bcs = [ball, ssn.Roller(axis), ssn.Roller(bottom)]
problem = ssn.PlasticityProblem(V, steel, None, bcs, model="axisymmetric", element="bbar")


def apply(t: float) -> None:
    motion.value[1] = -DEPTH * (t if t <= 1 else 1 - 0.4 * (t - 1))


figure, (left, middle, right) = panels(3)
surface, curve = np.c_[np.linspace(0, 0.6, 121), np.zeros(121)], [(0.0, 0.0)]
for step in ssn.load_path(problem, apply, np.arange(1, 21) / 10):
    curve.append((-1e3 * motion.value[1], -problem.reaction(ball)[1]))
    say(f"t = {step.t:.1f}: {step.report.iterations} iterations, {curve[-1][1]:.1f} N")
    problem.write(args.output / "hardness.pvd")
    if step.t in (1, 2):
        height = problem.evaluate("displacement", surface)[:, 1]
        middle.plot(surface[:, 0], 1e3 * height, label="loaded" if step.t == 1 else "imprint")

left.plot(*np.transpose(curve), ".-")
left.set(xlabel="travel of the ball (µm)", ylabel="force (N)")
middle.set(xlabel="radius (mm)", ylabel="height of the surface (µm)")
middle.legend()
figure.colorbar(paint(right, block, problem.von_mises), label="residual von Mises stress (MPa)")
right.set(xlim=(0, 1), ylim=(-1, 0), xlabel="radius (mm)", ylabel="height (mm)")
save(figure, args.output / "hardness.png")

"""A bracket of mild steel is bent past yield, and eased back until it carries no force.

The mesh is Gmsh's, and the steel a table with a yield plateau. Units are N and mm.
"""

import dataclasses

import numpy as np
from common import command_line, panels, save, say
from parts import PARTS

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()
part = dataclasses.replace(PARTS["bracket"], size=12.0) if args.small else PARTS["bracket"]
V, motion, (clamp, grip) = part.supports(part.mesh())

# Plastic strain and true stress in MPa.
curve = [(0.0, 355.0), (0.015, 355.0), (0.03, 410.0), (0.06, 475.0), (0.15, 560.0)]
steel = ssn.Material.from_uniaxial(E=210e3, nu=0.3, hardening_curve=curve)
problem = ssn.PlasticityProblem(V, steel, bcs=[clamp, grip], element="bbar")
points = [(0.0, 0.0)]


def follow(times: np.ndarray, motions: list[float]) -> None:
    """Move the end steadily from one position to another."""

    def apply(t: float) -> None:
        motion.value = np.interp(t, times[[0, -1]], motions)

    for step in ssn.load_path(problem, apply, times[1:]):
        points.append((float(motion.value), problem.reaction(grip)[2] / 1e3))
        say(f"{points[-1][0]:5.2f} mm {points[-1][1]:7.3f} kN, {step.report.iterations} iterations")
        problem.write(args.output / "bracket.pvd")


follow(np.linspace(0, 1, 4 if args.small else 17), [0.0, 6.0 * (0.3 if args.small else 1)])
# Unloading is elastic, so the first step's stiffness tells where the force will vanish.
(first, force), (peak, highest) = points[1], points[-1]
follow(np.linspace(1, 2, 2 if args.small else 5), [peak, peak - highest * first / force])
say(f"The end stays bent by {points[-1][0]:.2f} mm. Wrote {args.output / 'bracket.pvd'}")

figure, (axes,) = panels(1, 5.6, 4.2)
axes.plot(*zip(*points, strict=True), marker=".")
axes.set(xlabel="displacement of the end (mm)", ylabel="force (kN)")
axes.grid(alpha=0.3)
save(figure, args.output / "bracket.png")

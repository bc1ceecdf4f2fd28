"""Autofrettage: overpressure leaves the bore of a thick cylinder in hoop compression."""

import numpy as np
from common import command_line, panels, save, say
from cylinder import INNER, OUTER, SHEAR_YIELD, cylinder

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()
problem, pressure = cylinder(3 if args.small else 16, degree=3)

# The textbook solution for a wall that yields up to the radius c. It takes the axial stress for
# the mean of the others, which is exact only in an incompressible material.
c, r = 75.0, np.linspace(INNER, OUTER, 101)
radial = SHEAR_YIELD * np.where(
    r < c, 2 * np.log(r / c) + (c / OUTER) ** 2 - 1, c**2 * (OUTER**-2 - r**-2)
)
loaded = np.array([radial, radial + 2 * SHEAR_YIELD * np.minimum(1, (c / r) ** 2)])
peak = -radial[0]
elastic = peak * INNER**2 / (OUTER**2 - INNER**2) * (1 + np.outer([-1, 1], (OUTER / r) ** 2))


def apply(t: float) -> None:
    pressure.value = peak * (1 - abs(t - 1))


figure, all_axes = panels(2)
shown = {
    1.0: (all_axes[0], f"at {peak:.0f} MPa", loaded),
    2.0: (all_axes[1], "residual", loaded - elastic),
}
for step in ssn.load_path(problem, apply, [0.6, 0.7, 0.8, 0.9, 1.0, 2.0]):
    if step.t in shown:
        axes, title, textbook = shown[step.t]
        stress = problem.evaluate("stress", np.c_[r, 0 * r])
        for k, name in enumerate(["radial", "hoop", "axial"]):
            axes.plot(r, stress[:, k, k], label=name)
        axes.plot(r, textbook.T, "k:", label=["textbook", None])
        axes.set(xlabel="radius (mm)", ylabel="stress (MPa)", title=title)
        ours, theirs = stress[0, 1, 1], textbook[1, 0]
        say(f"Hoop stress at the bore, {title}: {ours:.0f} MPa (textbook {theirs:.0f})")
all_axes[1].legend()
save(figure, args.output / "autofrettage.png")

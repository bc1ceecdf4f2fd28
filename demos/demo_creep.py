"""A hot, thick cylinder creeps under pressure, and its hoop stress moves from the bore outwards.

Units are N, mm and hours.
"""

import numpy as np
from common import command_line, panels, save, say
from cylinder import INNER, OUTER, cylinder

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()
K, n, PRESSURE = 2000.0, 5.0, 100.0
steel = ssn.Material.from_uniaxial(E=160e3, nu=0.3, yield_stress=0.0, viscosity=ssn.Norton(K, n))
problem, pressure = cylinder(2 if args.small else 8, 2, element="bbar", material=steel)
pressure.value = PRESSURE

r = np.linspace(INNER, OUTER, 30)
times = np.r_[0, np.geomspace(10, 1e4, 4 if args.small else 37)]
figure, (left, right) = panels(2)
growth = []
for step in ssn.load_path(problem, lambda _: None, times):
    growth.append(problem.evaluate("displacement", [[OUTER, 0]])[0, 0])
    if np.isclose(step.t, [0, 100, 1e3, 1e4]).any():
        left.plot(r, problem.evaluate("stress", np.c_[r, 0 * r])[:, 1, 1], label=f"{step.t:.0f} h")

# Stationary creep has a closed form.
w = (OUTER / INNER) ** (2 / n) - 1
rate = np.sqrt(3) / 2 * (np.sqrt(3) * PRESSURE / (n * w * K)) ** n * OUTER
last = (growth[-1] - growth[-2]) / (times[-1] - times[-2])
say(f"The outer radius grows by {last:.4e} mm an hour. In stationary creep it is {rate:.4e}.")
left.plot(r, PRESSURE * (1 + (2 / n - 1) * (OUTER / r) ** (2 / n)) / w, "k:", label="stationary")
left.set(xlabel="radius (mm)", ylabel="hoop stress (MPa)")
right.plot(times, growth, label="computed")
right.plot(times, growth[-1] + rate * (times - times[-1]), "k:", label="stationary rate")
right.set(xlabel="time (h)", ylabel="growth of the outer radius (mm)")
for axes in (left, right):
    axes.legend()
save(figure, args.output / "creep.png")

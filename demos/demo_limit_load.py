"""How far each element overshoots the limit pressure of a perfectly plastic cylinder.

A discrete body never quite collapses, so its limit is read where the bore has grown by 5 %.
"""

import warnings

import numpy as np
from common import command_line, panels, save, say
from cylinder import INNER, LIMIT, cylinder

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()
warnings.simplefilter("ignore", ssn.SmallStrainWarning)
warnings.simplefilter("ignore", ssn.LockingWarning)
ELEMENTS = [("quadrilateral", p, "paper") for p in (1, 2, 3, 4)]
ELEMENTS += [("triangle", 1, "paper"), ("triangle", 2, "paper")]
ELEMENTS += [("quadrilateral", 1, "bbar"), ("triangle", 2, "bbar")]
GROWTH = 0.05

figure, (axes,) = panels(1, 6.5, 4.4)
for cell, degree, element in ELEMENTS[: 1 if args.small else None]:
    problem, pressure = cylinder(2 if args.small else 8, degree, cell, element)
    curve, step = [(0.0, 0.0)], 0.25
    # Feel the way up, in steps that let the bore grow by a fifth of the whole at most.
    while curve[-1][0] < GROWTH and step > 1e-5:
        pressure.value = LIMIT * (curve[-1][1] + step)
        before = problem.snapshot()
        try:
            problem.solve()
            growth = problem.evaluate("displacement", [[INNER, 0]])[0, 0] / INNER
        except ssn.ConvergenceError:
            growth = np.inf
        if growth - curve[-1][0] < GROWTH / 5:
            curve.append((growth, curve[-1][1] + step))
        else:
            problem.restore(before)
            step /= 2
    growths, pressures = np.transpose(curve)
    carried = np.interp(GROWTH, growths, pressures)
    say(f"{cell:14} degree {degree}, {element:5}: {carried:.4f} times the limit pressure")
    axes.plot(
        100 * growths,
        pressures,
        "-" if cell == "quadrilateral" else "--",
        label=f"{cell}, degree {degree}, {element}",
    )
axes.axhline(1, color="k", linewidth=0.5)
axes.set(
    xlabel="growth of the bore (%)",
    ylabel="pressure / limit pressure",
    xlim=(0, 100 * GROWTH),
    ylim=(0.9, None),
)
axes.legend()
save(figure, args.output / "limit_load.png")

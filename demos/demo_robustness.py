"""The paper's claim of robustness: Newton counts over h, p and rho, for both Jacobians."""

import numpy as np
import square
from common import command_line, panels, save, say

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()
MOST = 40
# What varies, and for each of its values the cells along a side, the degree and rho.
STUDIES = {
    "cells along a side, at degree 1": {n: (n, 1, None) for n in (4, 8, 16, 32, 64, 128, 256)},
    "degree, on 4 x 4 cells": {p: (4, p, None) for p in (1, 2, 3, 4, 6, 8, 12, 16, 25)},
    "rho, on 16 x 16 cells of degree 2": {
        rho: (16, 2, rho) for rho in 2.5 * 10.0 ** np.arange(-2, 6)
    },
}


def iterations(jacobian: str, n: int, degree: int, rho: float | None) -> float:
    """With full steps, and NaN if they do not converge."""
    newton = ssn.NewtonOptions(jacobian=jacobian, rho=rho, line_search=False, max_iterations=MOST)
    try:
        return square.uniform(n, degree, newton)[0].solve().iterations
    except ssn.ConvergenceError:
        return np.nan


figure, all_axes = panels(3)
for axes, (title, study) in zip(all_axes, STUDIES.items(), strict=True):
    values = np.array(list(study)[: 2 if args.small else None])
    say(f"{title}: {', '.join(f'{value:g}' for value in values)}")
    for jacobian, marker in (("exact", "s"), ("symmetric", "o")):
        counts = np.array([iterations(jacobian, *study[value]) for value in values])
        say(f"  {jacobian:10}" + "".join(f"{count:4.0f}".replace("nan", "  -") for count in counts))
        (line,) = axes.semilogx(values, counts, marker=marker, label=jacobian)
        if (failed := values[np.isnan(counts)]).size:
            axes.plot(
                failed, MOST + 0 * failed, "x", color=line.get_color(), label="no convergence"
            )
    axes.set(xlabel=title, ylabel="Newton iterations", ylim=(0, MOST + 2 if "rho" in title else 12))
    axes.legend()
save(figure, args.output / "robustness.png")

"""Error against unknowns on the paper's square, for the four strategies of refinement."""

import square
from common import command_line, panels, save, say

import dolfinx_ssnplast as ssn

args = command_line(__doc__).parse_args()
problem, _ = square.uniform(4, 2)

figure, (true_axes, estimate_axes) = panels(2, 5.2, 4.2)
for strategy in ("hp", "h", "uniform-h", "uniform-p"):
    say(f"\nStrategy {strategy}")
    budget = 600 if args.small else 20_000 if strategy == "uniform-p" else 100_000
    levels = ssn.adapt(problem, strategy=strategy, max_dofs=budget)
    dofs, errors, estimates = zip(
        *((level.dofs, abs(level.energy - square.ENERGY), level.estimate) for level in levels),
        strict=True,
    )
    true_axes.loglog(dofs, errors, marker=".", label=strategy)
    estimate_axes.loglog(dofs, estimates, marker=".", label=strategy)
true_axes.axhline(2e-8, color="0.5", linestyle=":", label="accuracy of the reference")
true_axes.set(xlabel="unknowns", ylabel="error in the energy")
estimate_axes.set(xlabel="unknowns", ylabel="estimated relative error in the energy norm")
true_axes.legend()
save(figure, args.output / "adaptivity.png")

"""The experiments of the paper, with its Algorithm 1: exact Jacobian, rho = 25, full steps."""

from dataclasses import dataclass, field

import numpy as np
import square
from common import COMM, command_line, panels, save, say
from dolfinx import fem

import dolfinx_ssnplast as ssn

parser = command_line(__doc__)
parser.add_argument(
    "--case",
    choices=["quick", "h", "p", "hp", "all"],
    default="quick",
    help="a moderate mesh; or the paper's case (i), (ii) or (iii), or all three",
)
args = parser.parse_args()

# Cells along a side, degree, and l(u) from an independent solver.
UNIFORM = {
    "quick": (64, 4, 0.173489424665),
    "h": (512, 1, 0.173474942342),
    "p": (4, 25, 0.173491499069),
}
SMALL = {"quick": (8, 2, 0.171902160861), "h": (16, 1, 0.165113255831), "p": (4, 8, 0.173448687032)}
PAPER = {
    "h": {"dM": "525,312", "LN": "524,288", "last iterate": "10", "its merit": "2.38e-24"},
    "p": {"dM": "20,200", "LN": "20,000", "last iterate": "10", "its merit": "9.37e-23"},
    "hp": {"dM": "98,572", "LN": "104,292", "last iterate": "11", "its merit": "2.02e-23"}
    | {"h_min": "2^-25", "h_max": "2^-2", "degrees": "1 to 7"},
}


@dataclass
class History:
    """Prints the Newton table, and keeps the iterates."""

    iterates: list[np.ndarray] = field(default_factory=list)

    def __call__(self, iterate: ssn.newton.Iterate) -> None:
        if iterate.iteration == 0:
            say("   k   1/2 |F|^2    unit-free residual")
        say(f"{iterate.iteration:4}   {iterate.merit:.4e}   {iterate.residual:.2e}")
        self.iterates.append(np.concatenate([iterate.a, iterate.b.ravel(), iterate.c.ravel()]))

    def options(self) -> ssn.NewtonOptions:
        """With rtol = 0 it runs until only round-off is left, as the paper does."""
        return ssn.NewtonOptions(
            jacobian="exact", rho=25.0, line_search=False, rtol=0.0, monitor=self
        )

    def errors(self) -> np.ndarray:
        """The distances from the last iterate, for as long as they are above round-off."""
        squares = np.array([np.sum((x - self.iterates[-1]) ** 2) for x in self.iterates])
        errors = np.sqrt(COMM.allreduce(squares))
        return errors[errors > 1e-12 * errors[0]]


def compare(case: str, report: ssn.Report, ours: dict[str, str]) -> None:
    ours |= {"last iterate": str(report.iterations), "its merit": f"{report.merits[-1]:.2e}"}
    paper = {} if args.small else PAPER.get(case, {})
    say(f"{'':14}{'here':>12}{'paper' * bool(paper):>12}")
    for name, value in ours.items():
        say(f"{name:14}{value:>12}{paper.get(name, ''):>12}")


def run_uniform(case: str, history: History) -> str:
    n, degree, expected = (SMALL if args.small else UNIFORM)[case]
    say(f"\n{n} x {n} cells of degree {degree}")
    problem, load = square.uniform(n, degree, history.options())
    report = problem.solve()
    unknowns = problem.u.x.petsc_vec.size - 2 * (n * degree + 1)
    compare(case, report, {"dM": f"{unknowns:,}", "LN": f"{problem.p.x.petsc_vec.size:,}"})
    work = COMM.allreduce(fem.assemble_vector(fem.form(load)).array @ problem.u.x.array)
    say(f"l(u) = {work:.12f}; an independent solver gives {expected:.12f}")
    if abs(work / expected - 1) > 1e-9:
        raise SystemExit("They differ by more than 1e-9.")

    problem.write(args.output / f"paper_{case}.pvd")
    say(f"Wrote {args.output / f'paper_{case}.pvd'}")
    x = (np.arange(300) + 0.5) / 150 - 1
    strain = problem.evaluate(
        "accumulated_plastic_strain", np.stack(np.meshgrid(x, x), -1).reshape(-1, 2)
    )
    figure, (axes,) = panels(1, 5.6, 4.6)
    shown = np.ma.masked_less(strain, 1e-3 * strain.max()).reshape(300, 300)
    image = axes.imshow(shown, origin="lower", extent=(-1, 1, -1, 1), cmap="inferno_r", vmin=0)
    axes.set(facecolor="0.85", title="The plastic zone; grey is elastic")
    figure.colorbar(image, label="equivalent plastic strain")
    save(figure, args.output / f"paper_{case}_zone.png")
    return f"h = 1/{n // 2}, p = {degree}"


def run_adaptive(history: History) -> str:
    say("\nAdapting from 4 x 4 cells")
    domain, tags = square.tagged_square(4)
    *_, last = square.by_tags(domain, tags, max_dofs=1500 if args.small else 98_572)
    say("The last space again, from zero")
    level = next(square.by_tags(last.mesh, tags, newton=history.options(), verbose=False))
    exponents, degrees = np.log2(level.mesh.sizes), level.mesh.degrees
    ours = {"dM": f"{level.dofs:,}", "LN": f"{level.plastic_dofs:,}"}
    ours |= {"h_min": f"2^{exponents.min():.0f}", "h_max": f"2^{exponents.max():.0f}"}
    compare("hp", level.report, ours | {"degrees": f"{degrees.min()} to {degrees.max()}"})
    say("The paper does not give its marking rule, so the meshes differ.")
    say(f"The energy misses the exact one by {abs(level.energy - square.ENERGY):.1e}.")
    level.write(args.output / "paper_hp.pvd")
    level.plot(args.output / "paper_hp_mesh.png")
    say(f"Wrote {args.output / 'paper_hp.pvd'} and {args.output / 'paper_hp_mesh.png'}")
    return "hp-adaptive"


# The paper's Figure 1: q_SSN(r) = |x_(k+1) - x*| / |x_k - x*|^r.
figure, all_axes = panels(3)
for case in ["h", "p", "hp"] if args.case == "all" else [args.case]:
    history = History()
    label = run_adaptive(history) if case == "hp" else run_uniform(case, history)
    errors = history.errors()
    order = np.polyfit(np.log(errors[-5:-1]), np.log(errors[-4:]), 1)[0]
    say(f"Order of convergence, fitted to the last four steps: {order:.2f} (the paper finds 4/3)")
    for axes, (name, power) in zip(all_axes, {"1": 1, "4/3": 4 / 3, "2": 2}.items(), strict=True):
        axes.semilogy(errors[1:] / errors[:-1] ** power, marker="o", label=label)
        axes.set(xlabel="iteration k", title=rf"$q_\mathrm{{SSN}}({name})$")
all_axes[0].legend()
save(figure, args.output / f"paper_{args.case}_quotients.png")

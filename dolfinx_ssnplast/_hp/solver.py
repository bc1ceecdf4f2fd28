"""Solving and estimating on one hp mesh."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._elements.medium import Medium, times
from .._elements.models import Model
from .._elements.tables import Points, quadrature
from .._materials.material import Coefficient, Material
from .._mechanics.body import Body, Outcome
from .._mechanics.forms import quadrature_degree
from .._runtime.arrays import Array, row_norms
from .._runtime.parallel import global_sum, one_thread_per_rank
from .._semismooth.options import NewtonOptions
from .._semismooth.system import Unknowns
from .estimator import estimate
from .level import Level
from .loads import Loads
from .mesh import HpMesh
from .numbering import Numbering
from .solution import HpSolution, RootCoefficients
from .space import HpSpace


@dataclass(frozen=True)
class HpSolver:
    """All that stays the same from one level to the next."""

    model: Model
    material: Material
    values: dict[str, Coefficient]
    coefficients: RootCoefficients
    loads: Loads
    newton: NewtonOptions
    petsc: Mapping[str, Any]

    def count(self, numbering: Numbering) -> int:
        """The unknowns that are not fixed."""
        return int((~self.loads.supports(numbering)[0]).sum())

    def solve(self, mesh: HpMesh, numbering: Numbering, guess: HpSolution | None) -> Level:
        space, roots = HpSpace(numbering), numbering.forest.roots
        fixed, supports = self.loads.supports(numbering)
        space.layout.fixed = np.flatnonzero(fixed[space.owned])
        sampler = functools.partial(self.coefficients, numbering.forest)
        medium = Medium(self.model, self.material, self.values, sampler)

        def rule(degree: int) -> Points:
            needed = quadrature_degree(roots.mesh, degree, self.model, self.values)
            return quadrature(roots.mesh.basix_cell(), needed)

        body = Body(space, medium, rule, self.newton, self.petsc, None)
        start = None
        if guess is not None:
            points = space.gauss_points()
            start = Unknowns(
                (guess.u * ~fixed)[space.owned].ravel(), guess.p[points], guess.c[points]
            )
        with one_thread_per_rank(body.comm):
            load = self.loads.vector(space, self.model)
            outcome = body.step(body.rest(), load, supports[space.owned].ravel(), start)
            solution = HpSolution.gathered(space, outcome.state)
            energy, norm = _energy(body, outcome, solution, load)
            squares = estimate(body, outcome.state.path, solution, self.loads, mesh.sizes)
        indicators = np.sqrt(squares) / (norm or 1.0)
        return Level(
            mesh,
            int((~fixed).sum()),
            solution.p.size,
            float(np.linalg.norm(indicators)),
            indicators,
            energy,
            outcome.report,
            solution,
            medium,
            [batch.cells.index for batch in space.batches],
        )


def _energy(body: Body, outcome: Outcome, solution: HpSolution, load: Array) -> tuple[float, float]:
    """The energy that the solution minimizes, and the norm to which errors are compared."""
    blocks, medium, state = body.blocks, body.medium, outcome.state
    top, bottom, _ = blocks.internal_forces(state.u, state.p)
    a = top @ state.u + np.vdot(bottom, state.p)
    # A body that moves or expands freely has no energy, and no error either. These keep the ratio
    # of the two from being one of round-off to round-off.
    reference = 1e-12 * state.u @ (blocks.A_diagonal * state.u)
    for kernel in blocks.kernels if "initial_strain" in medium.values else ():
        at = kernel.integrals
        initial = medium.initial_strain(at.cells, at.points)
        a -= (at.weights * initial * solution.patch(at.cells.index).stress(medium, at.points)).sum()
        reference += 1e-8 * (at.weights * initial * times(at.elasticity, initial)).sum()
    stored = blocks.D @ body.radii.stored_energy(row_norms(state.p))
    a, rest, reference = global_sum(body.comm, [a, stored - load @ state.u, reference]).tolist()
    return a / 2 + rest + outcome.dissipation, max(a, reference) ** 0.5

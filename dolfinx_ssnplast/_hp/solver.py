"""Solving and estimating on one hp mesh."""

from dataclasses import dataclass, replace

import numpy as np

from .._elements.medium import Medium, times
from .._elements.pieces import Pieces
from .._elements.scheme import Scheme
from .._materials.composition import Composition
from .._materials.part import Parameter
from .._mechanics.body import Body, Loading, Outcome, SolverSettings
from .._mechanics.tangent import Extras
from .._runtime.arrays import Array
from .._runtime.parallel import global_sum, one_thread_per_rank
from .._supports.mobility import free_motions, lack_of_supports
from .coefficients import LeafSampler, RootCoefficients
from .estimator import estimate
from .level import Level
from .loads import Loads
from .mesh import HpMesh
from .numbering import Numbering
from .solution import HpSolution
from .space import HpSpace


@dataclass(frozen=True)
class HpSolver:
    """All that stays the same from one level to the next. `pieces` are those of the roots."""

    scheme: Scheme
    composition: Composition
    initial_strain: Parameter
    coefficients: RootCoefficients
    pieces: Pieces
    loads: Loads
    dt: float | None
    settings: SolverSettings

    def count(self, numbering: Numbering) -> int:
        """The unknowns that are not fixed."""
        return int((~self.loads.supports(numbering)[0]).sum())

    def solve(
        self, mesh: HpMesh, numbering: Numbering, guess: HpSolution | None
    ) -> tuple[Level, HpSolution]:
        space, forest, model = HpSpace(numbering), numbering.forest, self.scheme.model
        fixed, supports = self.loads.supports(numbering)
        space.layout.fixed = np.flatnonzero(fixed[space.owned])
        sampler = LeafSampler(self.coefficients, forest)
        medium = Medium(model, self.composition, self.initial_strain, sampler)
        pieces = replace(self.pieces, of_cell=self.pieces.of_cell[forest.root])
        fault = lack_of_supports(len(free_motions(space, model, pieces)), pieces)
        body = Body(space, medium, self.scheme, Extras(fault=fault), self.settings)
        start = replace(guess, u=guess.u * ~fixed).share(space) if guess else None
        with one_thread_per_rank(body.comm):
            load = self.loads.vector(space, model)
            loading = Loading(load, supports[space.owned].ravel(), self.dt)
            outcome = body.step(body.rest(), loading, start)
            state, history = outcome.state, outcome.state.history
            fields = {"p": history.plastic, "c": state.c, "stress": outcome.stresses.at_points}
            fields["accumulated"] = history.accumulated[:, None]
            if history.variables:
                fields["back_stress"] = body.law.back_stress(history)
            solution = HpSolution.gathered(space, self.scheme.element, state.u, fields)
            energy, norm = _energy(body, outcome, solution, load)
            squares = estimate(body, solution, self.loads, mesh.sizes, self.dt)
        indicators = np.sqrt(squares) / (norm or 1.0)
        level = Level(
            mesh,
            int((~fixed).sum()),
            solution.fields["p"].size,
            float(np.linalg.norm(indicators)),
            indicators,
            energy,
            outcome.report,
            solution,
            medium,
            [batch.cells.index for batch in space.batches],
        )
        return level, solution


def _energy(body: Body, outcome: Outcome, solution: HpSolution, load: Array) -> tuple[float, float]:
    """The energy that the solution minimizes, and the norm to which errors are compared."""
    blocks, medium, state = body.blocks, body.medium, outcome.state
    top, bottom = blocks.internal_forces(state.u, state.history.plastic)
    a = top @ state.u + np.vdot(bottom, state.history.plastic)
    # A body that moves or expands freely has no energy, and no error either. These keep the ratio
    # of the two from being one of round-off to round-off.
    reference = 1e-12 * state.u @ (blocks.A_diagonal * state.u)
    for kernel in blocks.kernels:
        at = kernel.integrals
        if not (initial := medium.initial_strain(at.cells, at.points)).any():
            continue
        a -= (at.weights * initial * solution.patch(at.cells.index).stress(medium, at.points)).sum()
        reference += 1e-8 * (at.weights * initial * times(at.elasticity, initial)).sum()
    stored = blocks.D @ body.law.stored_energy(state.history.accumulated)
    a, rest, reference = global_sum(body.comm, [a, stored - load @ state.u, reference]).tolist()
    return a / 2 + rest + outcome.dissipation, max(a, reference) ** 0.5

"""One load step of a discretized body. Uniform and hp spaces both come through here."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import jit

from .._elements.medium import Medium
from .._elements.space import Space
from .._elements.tables import Points
from .._materials.ball import JACOBIANS, PlasticLaw
from .._runtime.arrays import Array, row_dots, row_norms
from .._runtime.parallel import anywhere, global_max, global_sum, one_thread_per_rank
from .._semismooth.matrices import BlockSystem
from .._semismooth.options import ConvergenceError, NewtonOptions, Report, UnsolvableError
from .._semismooth.residual import ROUND_OFF
from .._semismooth.solver import Solution, Solver
from .._semismooth.system import Load, Unknowns
from .._semismooth.whole import WholeSystem
from .blocks import CellBlocks
from .predictor import Predictor
from .radius import Radii


@dataclass(frozen=True)
class State:
    """This rank's share of a body in equilibrium.

    Attributes:
        u: Displacement, shape (unknowns,).
        p: Plastic strain, shape (points, L).
        c: Multiplier, shape (points, L).
        path: Length of the path of p in the Frobenius norm, shape (points,).
        tolerance: The unit-free residual up to which the equilibrium holds.
    """

    u: Array
    p: Array
    c: Array
    path: Array
    tolerance: float = 0.0


@dataclass(frozen=True)
class Outcome:
    """A converged step.

    Attributes:
        reactions: The forces of the supports, shape (unknowns,).
        dissipation: psi_hp of the increment.
        strain: The largest Frobenius norm of the strain.
    """

    state: State
    report: Report
    reactions: Array
    dissipation: float
    strain: float


class Body:
    """A space and a material, with the solver for them. Callers hold the state.

    A step solves for the increments a of u and b of p, and for the new c. The supports move before
    it starts. As X and Y do not depend on a, that takes their increment inside the first linear
    solve.
    """

    def __init__(
        self,
        space: Space,
        medium: Medium,
        rule: Callable[[int], Points],
        newton: NewtonOptions,
        petsc: Mapping[str, Any],
        jit_options: Mapping[str, Any] | None,
    ) -> None:
        cache = Path(jit.get_options(dict(jit_options or {}))["cache_dir"])
        self.space, self.medium, self.comm = space, medium, space.layout.comm
        with one_thread_per_rank(self.comm):
            blocks = CellBlocks(space, medium, rule, cache)
            self.blocks, self.radii = blocks, Radii(blocks, medium.material)
            jacobian = JACOBIANS[newton.jacobian]
            rho = jacobian.relative_rho * blocks.C_diagonal / blocks.D
            if newton.rho is not None:
                rho[:] = newton.rho
            self._law = PlasticLaw(jacobian, rho, self.radii.initial)
            rest = self.rest()
            load = Load(rest.u, rest.p, Unknowns(rest.u, rest.p, rest.c))
            shares = (kernel.integrals.hardening_share() for kernel in blocks.kernels)
            stiffness = self.comm.allreduce(min(shares, default=1.0), MPI.MIN)
            self._system = BlockSystem(blocks, load, jacobian.is_symmetric, stiffness)
            self._solver = Solver(self._system, self._law, newton=newton, **petsc)
        self._predictor = Predictor(self.comm, blocks.A_diagonal)
        self._free_motions = self._count_free_motions()
        self._has_limit_load = anywhere(self.comm, not stiffness and self.radii.are_bounded)
        self._extent = space.extent() if self._has_limit_load else np.inf

    def rest(self) -> State:
        """The state before any load."""
        zeros = np.zeros((len(self.blocks.D), self.blocks.L))
        return State(np.zeros(self.space.layout.size), zeros, zeros, zeros[:, 0])

    def step(
        self, state: State, load: Array, supports: Array, start: Unknowns | None = None
    ) -> Outcome:
        """Go from a state to the equilibrium under a new load.

        Args:
            state: Where the step starts.
            load: The vector of the linear form, shape (unknowns,).
            supports: A vector with the new displacement in its fixed entries.
            start: A guess of the increments and of c.
        """
        blocks, fixed = self.blocks, self.space.layout.fixed
        with one_thread_per_rank(self.comm):
            u = self._pose(state, load, supports)
            solution = self._solve(start)
            solution.a[fixed] = 0.0
            self._refuse_collapse(solution, u - state.u)
            u, p, length = u + solution.a, state.p + solution.b, row_norms(solution.b)
            self._predictor.remember(self._system.load, solution)
            forces, _, strain = blocks.internal_forces(u, p)
        dissipation = float(global_sum(self.comm, [length @ (blocks.D * self.radii.initial)])[0])
        new = State(u, p, solution.c, state.path + length, solution._tolerance)
        (strain,) = global_max(self.comm, strain)
        return Outcome(new, solution.report, forces - load, dissipation, strain)

    def whole_system(self, state: State, load: Array, supports: Array) -> WholeSystem:
        """F and the paper's H for the same step."""
        self._pose(state, load, supports)
        law = replace(self._law, jacobian=JACOBIANS["exact"])
        return WholeSystem(self.blocks, self._system.load, law)

    def _pose(self, state: State, load: Array, supports: Array) -> Array:
        """Set the constant terms and the radii of a step. Returns u with the supports moved."""
        blocks, fixed = self.blocks, self.space.layout.fixed
        u = state.u.copy()
        u[fixed] = supports[fixed]
        self._refuse_unless_finite(load, "The load")
        self._refuse_unless_finite(u, "A prescribed displacement")
        if self._free_motions:
            raise UnsolvableError(
                f"The body lacks supports: {self._free_motions} of its rigid-body motions are free "
                "and make the system singular. Add Dirichlet conditions that hold them."
            )
        l, m, _ = blocks.internal_forces(u, state.p)
        self._refuse_unless_finite(l, "initial_strain")
        l -= load
        l[fixed] = 0.0

        radius = self.radii.initial
        if self.radii.are_growing:
            radii, gained = self.radii, self.radii.growth(state.path)[0]
            radius = radius + gained

            def growth(length: Array) -> tuple[Array, Array]:
                gain, slope = radii.growth(state.path + length)
                return gain - gained, slope

            self._law.growth = growth
        self._law.radius = radius
        # The last step left |c| = sigma up to its tolerance only. Inside the ball, all points start
        # with the elastic predictor.
        c = state.c * (radius / np.maximum(radius, row_norms(state.c)))[:, None]
        size = u @ (blocks.A_diagonal * u) + row_dots(state.p, state.p) @ blocks.C_diagonal
        noise = ROUND_OFF * global_sum(self.comm, [size])[0] ** 0.5
        origin = Unknowns(np.zeros_like(u), np.zeros_like(c), c)
        self._system.load = Load(l, m, origin, max(state.tolerance, noise))
        return u

    def _solve(self, start: Unknowns | None) -> Solution:
        """Try the extrapolated start, which is the quicker, and then the elastic, the safer one."""
        load = self._system.load
        if (guess := self._predictor.extrapolated(load)) and start is None:
            with contextlib.suppress(ConvergenceError):
                return self._solver.solve((guess.a, guess.b, guess.c))
        start = start or self._predictor.elastic(load)
        try:
            return self._solver.solve((start.a, start.b, start.c) if start else None)
        except ConvergenceError as error:
            hint = "The load may be past the limit load, or a part of the body unsupported."
            raise ConvergenceError(f"{error} {hint}", error.report) from None

    def _refuse_collapse(self, solution: Solution, moved: Array) -> None:
        """Refuse a solution that flows further than the body is wide.

        Strains outside the space of p stay elastic, so the discrete problem can have one past the
        limit load.
        """
        if not self._has_limit_load:
            return
        travel, imposed, flow = global_max(self.comm, solution.a, moved, solution.b)
        if flow > 0 and travel > self._extent + 10 * imposed:
            raise ConvergenceError(
                f"The body collapses: it flows by {travel:.3g}, which is more than its size. The "
                "load is past the limit load.",
                replace(solution.report, converged=False),
            )

    def _refuse_unless_finite(self, values: Array, what: str) -> None:
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise UnsolvableError(f"{what} has values that are NaN or infinite.")

    def _count_free_motions(self) -> int:
        modes = self.space.rigid_modes()[:, self.space.layout.fixed]
        if self.medium.model.is_axisymmetric:
            modes = modes[1:2]  # Only the translation along the axis is free of strain.
        spectrum = np.linalg.eigvalsh(global_sum(self.comm, modes @ modes.T))
        return int((spectrum <= 1e-14 * spectrum[-1]).sum())

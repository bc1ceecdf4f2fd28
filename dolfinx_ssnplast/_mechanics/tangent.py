"""The condensed matrix A - B G B^T, and the choice of a solver for it."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

from .._elements.kernels import Stiffness, compile_kernels
from .._elements.space import Space
from .._linalg.assembled import AssembledSolver, wants_matrix
from .._linalg.krylov import AdaptiveSolver
from .._linalg.multigrid import Hierarchy, Multigrid, attach_modes
from .._linalg.operator import Operator
from .._linalg.options import Options, Symmetry
from .._runtime.arrays import Array
from .._runtime.parallel import anywhere

_ALWAYS_FRESH_UP_TO = 1_500
"""Unknowns up to which a factorization costs no more than the iterations that it would save."""


class Tangent:
    """A - B G B^T for the G that was set last."""

    def __init__(self, space: Space, kernels: Sequence[Stiffness], cache: Path) -> None:
        self.space, self._kernels, self._cache = space, kernels, cache
        self.operator = Operator(space.layout, kernels)

    def on(self, space: Space, is_elastic: bool) -> Operator:
        """The Galerkin projection of the tangent, or of A alone, onto a subspace."""
        pairs = zip(self._kernels, space.batches, strict=True)
        kernels = [Stiffness(kernel.integrals, batch, is_elastic) for kernel, batch in pairs]
        compile_kernels(space.layout.comm, kernels, self._cache)
        return Operator(space.layout, kernels)

    def set(self, G: Sequence[Array | None]) -> None:
        for kernel, blocks in zip(self._kernels, G, strict=True):
            kernel.integrals.soften(blocks)

    def multigrid(self, is_elastic: bool) -> Multigrid:
        """A cycle through spaces of falling degree, for the tangent or for A alone."""
        spaces, transfers, sweeps = [self.space], [], []
        while (degree := spaces[-1].degree) > 1:
            coarse, transfer = spaces[-1].coarsened(max(1, round(degree / 3)))
            spaces.append(coarse)
            transfers.append(transfer)
            sweeps.append(min(degree, 4))
        sweeps.append(1)
        finest = self.on(self.space, is_elastic) if is_elastic else self.operator
        operators = [finest, *(self.on(space, is_elastic) for space in spaces[1:])]
        hierarchy = Hierarchy(operators, transfers, sweeps, spaces[-1].rigid_modes(), self._cache)
        # The cycle has to be built on A, which bounds every tangent that it will meet.
        G = [kernel.integrals.G for kernel in self._kernels]
        self.set([None] * len(G))
        try:
            cycle = Multigrid(hierarchy)
        finally:
            self.set(G)
        if not is_elastic and anywhere(self.space.layout.comm, any(g is not None for g in G)):
            cycle.update()
        return cycle


def solver_for(
    tangent: Tangent, options: Options, symmetry: Symmetry
) -> Callable[[Sequence[Array], Array, float], tuple[Array, int]]:
    """The user's choice of solver, or else a direct one when small and multigrid when large."""
    layout = tangent.space.layout
    # From degree 10 on, the interiors of the cells cost more to eliminate than the skeleton.
    work = layout.global_size * max(1, tangent.space.degree / 10) ** 4
    is_small = work <= tangent.space.direct_up_to[layout.block]
    solve: Callable[[Array, float], tuple[Array, int]]
    if wants_matrix(options):
        solve = _with_matrix(tangent, AssembledSolver(layout.comm, options, symmetry, is_small))
    else:
        # Chebyshev smoothing needs symmetry, so a tangent far from it gets the cycle of A.
        symmetric, is_elastic = symmetry is Symmetry.FULL, symmetry is Symmetry.NONE
        multigrid = None if is_small else functools.partial(tangent.multigrid, is_elastic)
        always_fresh = layout.global_size <= _ALWAYS_FRESH_UP_TO
        solve = AdaptiveSolver(tangent.operator, multigrid, options, symmetric, always_fresh).solve

    def solve_condensed(G: Sequence[Array], rhs: Array, rtol: float) -> tuple[Array, int]:
        tangent.set(G)
        return solve(rhs, rtol)

    return solve_condensed


def _with_matrix(
    tangent: Tangent, solver: AssembledSolver
) -> Callable[[Array, float], tuple[Array, int]]:
    assembler, modes = tangent.operator.assembler(), tangent.space.rigid_modes()

    def solve(rhs: Array, rtol: float) -> tuple[Array, int]:
        matrix = tangent.operator.assemble(assembler)
        attach_modes(tangent.space.layout.comm, matrix, modes)
        return solver.solve(matrix, rhs, rtol)

    return solve

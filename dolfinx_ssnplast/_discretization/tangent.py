"""The condensed matrix A - B G B^T, and the choice of a solver for it."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .._arrays import Array, joined
from .._linalg.krylov import AdaptiveSolver, AssembledSolver, wants_matrix
from .._linalg.multigrid import Hierarchy, Multigrid, attach_modes, TUNE
from .._linalg.operator import Operator
from .._linalg.options import Options
from .._linalg.petsc import product
from .._parallel import anywhere
from .kernels import Stiffness
from .space import Space

_ALWAYS_FRESH_UP_TO = 1_500
"""Unknowns up to which a factorization costs no more than the iterations that it would save."""
_DIRECT_UP_TO = {2: TUNE.get("d2", 12_000), 3: TUNE.get("d3", 3_000)}
"""Unknowns up to which a factorization beats multigrid, by dimension."""


class Tangent:
    """A - B G B^T for the G that was set last."""

    def __init__(self, space: Space, kernels: Sequence[Stiffness]) -> None:
        self.space, self._kernels = space, kernels
        self.operator = Operator(space.layout, kernels)
        self._elastic_matrix: PETSc.Mat | None = None

    def __call__(self, x: Array) -> Array:
        return self.operator(x)

    def set(self, G: Sequence[Array | None]) -> None:
        for kernel, blocks in zip(self._kernels, G, strict=True):
            kernel.integrals.soften(blocks)

    def multigrid(self, is_elastic: bool) -> Multigrid:
        """A cycle through spaces of falling degree, for the tangent or for A alone."""
        spaces, transfers, sweeps = [self.space], [], []
        while (degree := spaces[-1].degree) > 1:
            coarse, transfer = spaces[-1].coarsened(max(1, round(degree / TUNE.get("cf", 3))))
            spaces.append(coarse)
            transfers.append(transfer)
            sweeps.append(TUNE.get("sw", 2))
        operators = [
            Operator(
                space.layout,
                [k.in_basis(b, is_elastic) for k, b in zip(self._kernels, space.batches, strict=True)],
            )
            for space in spaces
        ]
        hierarchy = Hierarchy(operators, transfers, sweeps, spaces[-1].rigid_modes())
        # The cycle has to be built on A, which bounds every tangent that it will meet.
        G = [kernel.integrals.G for kernel in self._kernels]
        self.set([None] * len(G))
        try:
            cycle = Multigrid(hierarchy, self._elastic_matrix)
        finally:
            self.set(G)
        if not is_elastic and anywhere(self.space.layout.comm, any(g is not None for g in G)):
            cycle.update()
        return cycle


class SparseTangent(Tangent):
    """The tangent at degree 1, from A and those rows of B^T whose cells are yielding."""

    def __init__(
        self, space: Space, kernels: Sequence[Stiffness], A: PETSc.Mat, Bt: sp.csr_array
    ) -> None:
        super().__init__(space, kernels)
        self._elastic_matrix, self.times_A, self.Bt = A, product(A), Bt
        self._B = self._G_Bt = Bt[:0]

    def __call__(self, x: Array) -> Array:
        layout = self.space.layout
        relief = self._B @ (self._G_Bt @ layout.expand(x, free_only=True))
        return self.times_A(x) - layout.reduce(relief, free_only=True)

    def set(self, G: Sequence[Array | None]) -> None:
        super().set(G)
        rows, weighted, start = [], [], 0
        for kernel in self._kernels:
            gdim, nodes, count = kernel.dofs.shape
            L, blocks = kernel.integrals.model.block_size, kernel.integrals.G
            if blocks is not None:
                at = np.flatnonzero(np.einsum("ijk,ijk->i", blocks, blocks))
                rows.append(((start + at)[:, None] * L + np.arange(L)).ravel())
                weighted.append(blocks[at] @ self.Bt.data.reshape(-1, L, gdim * nodes)[start + at])
            start += count
        Bt = self.Bt[joined(rows, dtype=int)]
        values = joined(part.ravel() for part in weighted)
        self._B, self._G_Bt = Bt.T, sp.csr_array((values, Bt.indices, Bt.indptr), Bt.shape)


def solver_for(
    tangent: Tangent, options: Options, symmetric: bool
) -> Callable[[Sequence[Array], Array, float], tuple[Array, int]]:
    """The user's choice of solver, or else a direct one when small and multigrid when large."""
    layout = tangent.space.layout
    is_small = layout.global_size <= _DIRECT_UP_TO[layout.block]
    solve: Callable[[Array, float], tuple[Array, int]]
    if wants_matrix(options):
        solve = _with_matrix(tangent, AssembledSolver(layout.comm, options, symmetric, is_small))
    else:
        # Chebyshev smoothing needs symmetry, so a nonsymmetric tangent gets the cycle of A.
        multigrid = None if is_small else functools.partial(tangent.multigrid, not symmetric)
        always_fresh = layout.global_size <= _ALWAYS_FRESH_UP_TO
        solve = AdaptiveSolver(
            tangent, tangent.operator, multigrid, options, symmetric, always_fresh
        ).solve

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

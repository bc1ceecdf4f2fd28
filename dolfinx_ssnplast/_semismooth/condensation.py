"""The Newton step with b and c eliminated block by block.

R = (Y D^-1 C - X)^-1,    G = R Y D^-1,    z = R S - G r2,

(A - B G B^T) da = -r1 - B z,    db = z - G B^T da,    dc = -D^-1 (r2 + B^T da + C db).
"""

import numpy as np

from .._linalg.blocks import solve_blocks, times_blocks
from .._linalg.options import Options
from .._linalg.petsc import LinearSolveError
from .._runtime.arrays import Array
from .._runtime.parallel import global_sum, shared_errors
from .residual import Evaluation
from .system import Blocks, Unknowns


class CondensedStep:
    """Computes Newton steps with one linear system of the size of a."""

    def __init__(self, blocks: Blocks, options: Options, symmetric: bool) -> None:
        assert blocks.C_blocks is not None
        self._blocks, self._C = blocks, blocks.C_blocks
        self._solve = blocks.condensed_solver(options, symmetric)

    def __call__(self, F: Evaluation, rtol: float, enough: float) -> tuple[Unknowns, int]:
        """The step and its Krylov count.

        Args:
            F: Where to linearize.
            rtol: The factor by which to reduce the linear residual.
            enough: A unit-free linear residual that need not be undercut.
        """
        blocks = self._blocks
        G, z, start = [], np.empty_like(F.S), 0
        with shared_errors(blocks.comm):
            for C in self._C:
                run = slice(start, start + C.shape[0] * C.shape[1] // z.shape[1])
                G_run, z[run] = condense(C, blocks.D[run], F.X[run], F.Y[run], F.S[run], F.r2[run])
                G.append(G_run)
                start = run.stop
        rhs = -F.r1 - blocks.times_B(z)
        size = global_sum(blocks.comm, [rhs @ (rhs / blocks.A_diagonal)])[0] ** 0.5
        da, count = np.zeros_like(rhs), 0
        if size > 0:
            da, count = self._solve(G, rhs, max(rtol, min(enough / size, 0.1)))
        Bt_da = blocks.times_Bt(da)
        db = z - times_blocks(G, Bt_da)
        dc = -(F.r2 + Bt_da + times_blocks(self._C, db)) / blocks.D[:, None]
        return Unknowns(da, db, dc), count


def condense(C: Array, D: Array, X: Array, Y: Array, S: Array, r2: Array) -> tuple[Array, Array]:
    """G, in the shape of C, and z, in that of S, for blocks of C that each span n points."""
    count, size = C.shape[:2]
    L = S.shape[1]
    n = size // L
    G, z = np.zeros(C.shape), np.empty_like(S)
    is_active = (np.einsum("ijk,ijk->i", Y, Y) > 0).reshape(count, n).any(axis=1)
    active, idle = np.flatnonzero(is_active.repeat(n)), np.flatnonzero(~is_active.repeat(n))
    try:
        # Where Y = 0, G = 0 and the points of a block do not interact.
        z[idle] = -solve_blocks(X.take(idle, axis=0), S.take(idle, axis=0)[:, :, None])[:, :, 0]
        if not len(active):
            return G, z
        Y_D = (Y.take(active, axis=0) / D[active, None, None]).reshape(-1, n, L, L)
        matrix = (Y_D @ C[is_active].reshape(-1, n, L, size)).reshape(-1, size, size)
        right = np.zeros((len(matrix), size, size + 1))
        X_active = X.take(active, axis=0).reshape(Y_D.shape)
        for i in range(n):
            own = slice(i * L, (i + 1) * L)
            matrix[:, own, own] -= X_active[:, i]
            right[:, own, own] = Y_D[:, i]
        Y_D_r2 = np.einsum("ijk,ik->ij", Y_D.reshape(-1, L, L), r2.take(active, axis=0))
        right[:, :, size] = (S.take(active, axis=0) - Y_D_r2).reshape(-1, size)
        solution = solve_blocks(matrix, right)
    except np.linalg.LinAlgError:
        raise LinearSolveError(
            "the Jacobian is singular: at some point, Y_i C_i / D_i - X_i has no inverse"
        ) from None
    G[is_active], z[active] = solution[:, :, :size], solution[:, :, size].reshape(-1, L)
    return G, z

"""The paper's local law: that of a ball, whose radius may grow within the step.

With v = c + rho b and n = v / |v|, the radius r solves |v| = r(delta) + rho delta, and

    S = max(r, |v|) c - r v.

Its slope r' = dr/d|v| lies in [0, 1] however steep the hardening is, and is 0 in the paper.
"""

from dataclasses import replace

import numpy as np

from ..._runtime.arrays import Array, Indices, applied, outer, row_dots, row_norms, rows_at, shifted
from ..behaviour import Setting
from ..models import RADIUS_PER_STRESS
from ..resistance import Resistance
from .flow import Flow, FlowRule, yielding


def exact_blocks(c: Array, n: Array, r: Array, length: Array, slope: Array) -> tuple[Array, Array]:
    """X / rho = M - r I and Y = M + (|v| - r) I, with M = (c - r' v) (x) n, where |v| > r.

    Args:
        c: Shape (points, L).
        n: Shape (points, L).
        r: Shape (points,).
        length: |v|, shape (points,).
        slope: r', shape (points,).
    """
    M = outer(c - (slope * length)[:, None] * n, n)
    return shifted(M, -r), shifted(M, length - r)


def symmetric_blocks(
    c: Array, n: Array, r: Array, length: Array, slope: Array
) -> tuple[Array, Array]:
    """Blocks that are eigencomplementary at every iterate, and the exact ones at the solution.

    c is pulled back into the ball, and by the share r' on to r n. M gives way to its symmetric
    part, and Y loses its negative eigenvalue. The arguments are those of `exact_blocks`.
    """
    inside = r / np.maximum(r, row_norms(c)).clip(1e-300)
    m = c * ((1 - slope) * inside)[:, None] + (slope * (r - length))[:, None] * n
    M = outer(m / 2, n)
    M = M + M.swapaxes(1, 2)
    Y, size = shifted(M, length - r), row_norms(m)
    # The lowest eigenvalue of M is (m.n - |m|) / 2, and its eigenvector is |m| n - m.
    lowest = (row_dots(m, n) - size) / 2 + (length - r)
    cut = np.flatnonzero(lowest < -1e-14 * length)
    vector = size[cut, None] * n[cut] - m[cut]
    Y[cut] -= outer(vector * (lowest[cut] / row_dots(vector, vector))[:, None], vector)
    return shifted(M, -r), Y


class Ball(FlowRule):
    """phi(c) = sqrt(3/2) |c|."""

    def equivalent_stress(self, c: Array) -> Array:
        return row_norms(c) / RADIUS_PER_STRESS

    def equivalent_strain(self, b: Array, at: Indices) -> tuple[Array, Array]:
        length = row_norms(b)
        return RADIUS_PER_STRESS * length, b * (RADIUS_PER_STRESS / length.clip(1e-300))[:, None]

    def flow(self, b: Array, c: Array, resistance: Resistance, setting: Setting) -> Flow:
        v = c + setting.rho[:, None] * b
        length = row_norms(v)
        at = yielding(length / RADIUS_PER_STRESS, resistance)
        c, v, length, rho = c.take(at, axis=0), v.take(at, axis=0), length[at], setting.rho[at]
        resistance, trial, stiffness = resistance[at], length / RADIUS_PER_STRESS, 1.5 * rho
        increment, modulus = resistance.balance(trial, stiffness)
        reached = np.maximum(trial - stiffness * increment, resistance.initial)
        if not setting.is_exact:
            modulus = resistance.stiffened(
                increment, reached, modulus, row_norms(c) * trial / length
            )
        r, slope = RADIUS_PER_STRESS * reached, 1 - stiffness / (modulus + stiffness)
        blocks = exact_blocks if setting.is_exact else symmetric_blocks
        n = v / length[:, None]
        X, Y = blocks(c, n, r, length, slope)
        X *= rho[:, None, None]
        S = length[:, None] * c - r[:, None] * v
        return Flow(at, increment, lambda: r[:, None] * n, r, S, X, Y)


class Ellipsoid(FlowRule):
    """phi(c)^2 = c . P c, which is the ball for T c and T^-T b, where 3/2 T^T T = P.

    Args:
        P: Positive definite, shape (points, L, L).
    """

    def __init__(self, P: Array) -> None:
        self._ball = Ball()
        self._for_stress = np.linalg.cholesky(P / 1.5).swapaxes(1, 2).copy()
        self._for_strain = np.linalg.inv(self._for_stress).swapaxes(1, 2).copy()

    def equivalent_stress(self, c: Array) -> Array:
        return self._ball.equivalent_stress(applied(self._for_stress, c))

    def equivalent_strain(self, b: Array, at: Indices) -> tuple[Array, Array]:
        T = rows_at(self._for_strain, at)
        increment, gradient = self._ball.equivalent_strain(applied(T, b), at)
        return increment, applied(T.swapaxes(1, 2), gradient)

    def flow(self, b: Array, c: Array, resistance: Resistance, setting: Setting) -> Flow:
        b, c = applied(self._for_strain, b), applied(self._for_stress, c)
        flow = self._ball.flow(b, c, resistance, setting)
        T = rows_at(self._for_strain, flow.at)
        X, Y = _times(flow.X, T), _times(flow.Y, rows_at(self._for_stress, flow.at))
        return replace(flow, best=lambda: applied(T.swapaxes(1, 2), flow.best()), X=X, Y=Y)


def _times(blocks: Array, T: Array) -> Array:
    if len(T) != 1:
        return blocks @ T
    return (blocks.reshape(-1, T.shape[1]) @ T[0]).reshape(blocks.shape)

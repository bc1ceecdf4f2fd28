"""The local law of von Mises plasticity, and its two Jacobians.

S(b, c) = max(sigma, |v|) c - sigma v,    v = c + rho b.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._runtime.arrays import Array, row_dots, row_norms

Growth = Callable[[Array], tuple[Array, Array]]
"""Maps the |b_i| to how much each radius grows with them, and to the slope of that growth."""

_YIELD_SLACK = 16 * np.finfo(float).eps
"""A converged step leaves |v| = sigma up to round-off. Calling that elastic gives the next step an
elastic predictor, which is the safe one on unloading."""


def exact_blocks(c: Array, n: Array, sigma: Array, excess: Array) -> tuple[Array, Array]:
    """The paper's X / rho = c (x) n - sigma I and Y = c (x) n + (|v| - sigma) I, where |v| > sigma.

    Args:
        c: Shape (points, L).
        n: v / |v|, shape (points, L).
        sigma: The yield radius, shape (points,).
        excess: |v| - sigma, shape (points,).
    """
    M = _outer(c, n)
    return _shifted(M, -sigma), _shifted(M, excess)


def symmetric_blocks(c: Array, n: Array, sigma: Array, excess: Array) -> tuple[Array, Array]:
    """Blocks that are eigencomplementary at every iterate, and the paper's at the solution.

    c is pulled back into the ball, c (x) n gives way to its symmetric part M, and Y loses its
    negative eigenvalue. The arguments are those of `exact_blocks`.
    """
    length = row_norms(c)
    c = c * (sigma / np.maximum(sigma, length))[:, None]
    length = np.minimum(sigma, length)
    M = _outer(c / 2, n)
    M = M + M.swapaxes(1, 2)
    Y = _shifted(M, excess)
    # The lowest eigenvalue of M is (c.n - |c|) / 2, and its eigenvector is |c| n - c.
    lowest = (row_dots(c, n) - length) / 2 + excess
    cut = np.flatnonzero(lowest < 0)
    vector = length[cut, None] * n[cut] - c[cut]
    Y[cut] -= _outer(vector * (lowest[cut] / row_dots(vector, vector))[:, None], vector)
    return _shifted(M, -sigma), Y


@dataclass(frozen=True)
class Jacobian:
    """A choice of X and Y, with the rho / (2 mu + H) that suits it."""

    blocks: Callable[[Array, Array, Array, Array], tuple[Array, Array]]
    relative_rho: float
    is_symmetric: bool


JACOBIANS = {
    "exact": Jacobian(exact_blocks, 0.01, is_symmetric=False),
    "symmetric": Jacobian(symmetric_blocks, 0.1, is_symmetric=True),
}


@dataclass
class PlasticLaw:
    """S, X and Y for the increment b of the plastic strain.

    Attributes:
        jacobian: The choice of X and Y.
        rho: Shape (points,).
        radius: sigma at the start of the step, shape (points,).
        growth: Isotropic hardening within the step, if there is any.
    """

    jacobian: Jacobian
    rho: Array
    radius: Array
    growth: Growth | None = None

    def __call__(self, b: Array, c: Array) -> tuple[Array, Array, Array]:
        """With isotropic hardening this is the law of a fixed radius, applied to c - h(b).

        h(b) = g(|b|) b / |b| is the force of the growth g. It is the gradient of a convex
        function, so it acts as an addition to C would, and keeps the system in the paper's class.
        """
        if self.growth is None:
            return self._at_fixed_radius(b, c)
        length = row_norms(b)
        gain, slope = self.growth(length)
        # Where round-off would swamp the gain, the tangent stands in for the secant.
        moving = gain > 1e-8 * self.radius
        secant = np.where(moving, gain / np.where(moving, length, 1.0), slope)
        direction = b / np.where(moving, length, np.inf)[:, None]
        S, X, Y = self._at_fixed_radius(b, c - secant[:, None] * b)
        X -= Y @ _shifted(_outer((slope - secant)[:, None] * direction, direction), secant)
        return S, X, Y

    def _at_fixed_radius(self, b: Array, c: Array) -> tuple[Array, Array, Array]:
        rho, sigma = self.rho, self.radius
        S = -(rho * sigma)[:, None] * b
        X, Y = np.zeros((2, *b.shape, b.shape[1]))
        for k in range(b.shape[1]):
            X[:, k, k] = -rho * sigma

        v = c + rho[:, None] * b
        length = row_norms(v)
        at = np.flatnonzero(length > sigma * (1 + _YIELD_SLACK))
        c, v, length, sigma = c.take(at, axis=0), v.take(at, axis=0), length[at], sigma[at]
        S[at] = length[:, None] * c - sigma[:, None] * v
        X_over_rho, Y[at] = self.jacobian.blocks(c, v / length[:, None], sigma, length - sigma)
        X[at] = rho[at, None, None] * X_over_rho
        return S, X, Y


def _outer(x: Array, y: Array) -> Array:
    return np.einsum("ij,ik->ijk", x, y)


def _shifted(M: Array, shift: Array) -> Array:
    """M_i + shift_i I."""
    shifted = M.copy()
    for k in range(M.shape[1]):
        shifted[:, k, k] += shift
    return shifted

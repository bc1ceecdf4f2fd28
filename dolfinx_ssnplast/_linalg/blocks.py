"""Many small dense matrices at once."""

from collections.abc import Sequence

import numpy as np

from .._runtime.arrays import Array


def times_blocks(runs: Sequence[Array], x: Array) -> Array:
    """A block-diagonal matrix, given as runs of shape (blocks, m, m), times x of any shape."""
    flat, y, start = x.ravel(), np.empty(x.size), 0
    for run in runs:
        part = slice(start, start + run.shape[0] * run.shape[1])
        y[part] = np.einsum("ijk,ik->ij", run, flat[part].reshape(run.shape[:2])).ravel()
        start = part.stop
    return y.reshape(x.shape)


def solve_blocks(matrices: Array, right: Array) -> Array:
    """`numpy.linalg.solve` for shapes (n, m, m) and (n, m, k), but faster in two common cases."""
    diagonal = np.einsum("ijj->ij", matrices)
    if np.count_nonzero(matrices) == diagonal.size and diagonal.all():
        return right / diagonal[:, :, None]
    if matrices.shape[1] != 2:
        return np.linalg.solve(matrices, right)
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    determinant = a * d - b * c
    if not determinant.all():
        raise np.linalg.LinAlgError("Singular matrix")
    top, bottom = right.transpose(1, 2, 0).copy() / determinant
    return np.array([d * top - b * bottom, a * bottom - c * top]).transpose(2, 0, 1)

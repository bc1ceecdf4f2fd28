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

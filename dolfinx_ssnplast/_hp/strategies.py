"""Where to refine, and whether in h or in p."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Indices, Mask
from .._discretization.tables import gauss_line, kronecker_times
from .._linalg.multigrid import TUNE
from .modes import legendre, line
from .numbering import by_degree
from .solution import HpSolution

_SMOOTH_DECAY = TUNE.get("decay", 0.2)
"""The Legendre coefficients of a smooth function fall by at least this factor with each degree."""


def bulk(indicators: Array, fraction: float) -> Indices:
    """Doerfler's marking: the fewest cells that hold a fraction of the squared estimate.

    They come largest first. Cells that tie with the last one are taken too, so that a symmetric
    problem keeps a symmetric mesh, whatever the round-off.
    """
    order = np.argsort(-indicators, kind="stable")
    held = np.cumsum(indicators[order] ** 2)
    last = order[min(int(np.searchsorted(held, fraction * held[-1])), len(order) - 1)]
    return order[indicators[order] >= indicators[last] * (1 - 1e-5)]


def is_smooth(solution: HpSolution) -> Mask:
    """Where a higher degree pays: the Legendre coefficients of u fall fast."""
    numbering, dim = solution.numbering, solution.numbering.forest.dim
    smooth = np.ones(len(numbering.degrees), dtype=bool)
    for degree, index in by_degree(numbering.degrees, np.flatnonzero(numbering.degrees > 1)):
        x, weights = gauss_line(degree + 1)
        to_legendre = (legendre(degree, x).T * weights) @ line(degree, x)[0]
        patch = solution.patch(index)
        squares = (kronecker_times([to_legendre] * dim, patch.u) ** 2).sum(axis=0)
        shell = np.indices((degree + 1,) * dim).reshape(dim, -1).max(axis=0)
        first = 1 if degree < TUNE.get("skip", 3) else 2
        orders = np.arange(first, degree + 1)
        norms = np.array([squares[shell == k].sum(axis=0) for k in orders]) ** 0.5
        slope = np.polyfit(orders, np.log(norms + 1e-300), 1)[0]
        smooth[index] = (slope < np.log(_SMOOTH_DECAY)) | (degree < TUNE.get("pmin", 0))
        if TUNE.get("front"):
            act = patch.accumulated[0] > 1e-9 * np.abs(solution.p).max()
            smooth[index] &= ~(act.any(axis=0) & ~act.all(axis=0) & (degree >= TUNE["front"]))
    return smooth


@dataclass(frozen=True)
class Strategy:
    """A way to get from one mesh to the next.

    Attributes:
        is_uniform: Whether all cells are marked.
        raises_degree: Where a marked cell gets a higher degree instead of being split.
    """

    is_uniform: bool
    raises_degree: Callable[[HpSolution], Mask | bool]


STRATEGIES = {
    "hp": Strategy(False, is_smooth),
    "h": Strategy(False, lambda _: False),
    "uniform-h": Strategy(True, lambda _: False),
    "uniform-p": Strategy(True, lambda _: True),
}

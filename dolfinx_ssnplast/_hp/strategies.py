"""Where to refine, and whether in h or in p."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._elements.tables import gauss_line, kronecker_times
from .._runtime.arrays import Array, Indices, Mask
from .modes import legendre, line
from .numbering import by_degree
from .solution import HpSolution

_SMOOTH_DECAY = 0.2
"""The Legendre coefficients of a smooth function fall by at least this factor with each degree."""
_FRONT_DEGREE = 3
"""The degree beyond which the kink along the edge of the plastic zone lets little be gained."""


def bulk(indicators: Array, fraction: float) -> Indices:
    """Doerfler's marking: the fewest cells that hold a fraction of the squared estimate.

    They come largest first. Cells that tie with the last one are taken too, so that a symmetric
    problem keeps a symmetric mesh, whatever the round-off.
    """
    order = np.argsort(-np.log(indicators + 1e-300).round(6), kind="stable")
    held = np.cumsum(indicators[order] ** 2)
    last = order[min(int(np.searchsorted(held, fraction * held[-1])), len(order) - 1)]
    return order[indicators[order] >= indicators[last] * (1 - 1e-5)]


def is_smooth(solution: HpSolution) -> Mask:
    """Where a higher degree pays: u's Legendre coefficients fall fast, away from the front."""
    numbering, dim = solution.numbering, solution.numbering.forest.dim
    smooth = np.ones(len(numbering.degrees), dtype=bool)
    for degree, index in by_degree(numbering.degrees, np.flatnonzero(numbering.degrees > 1)):
        x, weights = gauss_line(degree + 1)
        to_legendre = (legendre(degree, x).T * weights) @ line(degree, x)[0]
        patch = solution.patch(index)
        squares = (kronecker_times([to_legendre] * dim, patch.u) ** 2).sum(axis=0)
        shell = np.indices((degree + 1,) * dim).reshape(dim, -1).max(axis=0)
        # The linear part says little about smoothness, but a slope needs two points.
        orders = np.arange(min(2, degree - 1), degree + 1)
        norms = np.array([squares[shell == k].sum(axis=0) for k in orders]) ** 0.5
        slope = np.polyfit(orders, np.log(norms + 1e-300), 1)[0]
        is_plastic = patch.accumulated[0] > 1e-9 * np.abs(solution.fields["p"]).max()
        on_front = is_plastic.any(axis=0) & ~is_plastic.all(axis=0)
        smooth[index] = (slope < np.log(_SMOOTH_DECAY)) & ~(on_front & (degree >= _FRONT_DEGREE))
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

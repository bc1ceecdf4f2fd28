"""A body that floats."""

import numpy as np
import scipy.linalg

from .._elements.geometry import Metric
from .._elements.tables import quadrature
from .._linalg.layout import scatter_add
from .._runtime.arrays import Array, Indices
from .._runtime.parallel import global_max, global_sum
from .._semismooth.options import UnsolvableError
from .facets import Site
from .mobility import null_space

_BALANCE = 1e-6
"""The share of the loads that quadrature may leave unbalanced."""


class FreeBody:
    """The loads balance, and the mean of each rigid motion that nothing else holds is zero."""


class Floating:
    """Motions without strain that a solve pins down, and that are then taken out of its result.

    Args:
        site: The space.
        motions: Shape (motions, owned unknowns).
        can_pin: How well each owned unknown suits that, from 0 to 1.

    Attributes:
        pins: The owned unknowns to hold.
    """

    def __init__(self, site: Site, motions: Array, can_pin: Array) -> None:
        self._comm, self._motions = site.comm, motions
        (self._reach,) = global_max(site.comm, motions)
        weighted, count = motions * can_pin, len(motions)
        mine = _independent(weighted)[:count]
        chosen = _independent(site.gathered(weighted.T[mine]).T)[:count]
        numbers = site.gathered(site.first * site.dim + mine)[chosen] - site.first * site.dim
        self.pins: Indices = numbers[(numbers >= 0) & (numbers < site.layout.size)]
        duals = np.array([_times_mass(site, motion) for motion in motions])
        self._means = np.linalg.solve(global_sum(site.comm, duals @ motions.T), duals)

    def balanced(self, forces: Array) -> Array:
        """The loads, less what round-off leaves of their resultant. Collective."""
        work, most = global_sum(
            self._comm, [self._motions @ forces, np.abs(self._motions) @ np.abs(forces)]
        )
        (noise,) = 1e-12 * global_sum(self._comm, [np.abs(forces).sum()]) * self._reach
        if np.abs(work).max() > _BALANCE * most.max() + noise:
            raise UnsolvableError(
                "The loads do not balance, and the body has no supports against their resultant "
                f"force or moment, which is {np.abs(work).max() / most.max():.1e} of them."
            )
        return forces - work @ self._means

    def others(self, motions: Array) -> Array:
        """The combinations of some motions that have no share in these. Collective."""
        shares = global_sum(self._comm, self._means @ motions.T)
        return null_space(shares.T @ shares, 1e-12).T @ motions

    def centred(self, u: Array) -> Array:
        """Collective."""
        return u - global_sum(self._comm, self._means @ u) @ self._motions


def _independent(columns: Array) -> Indices:
    """The columns, each as far from the span of those before it as can be."""
    return (
        scipy.linalg.qr(columns, mode="r", pivoting=True)[1] if columns.size else np.empty(0, int)
    )


def _times_mass(site: Site, u: Array) -> Array:
    values, sums = site.layout.expand(u).copy(), np.zeros(site.layout.expanded_size)
    for batch in site.space.batches:
        rule = quadrature(batch.basis.cell, batch.basis.degree + 2 * batch.cells.basis.degree + 1)
        table, weights = batch.basis.table(rule), rule.weights[:, None]
        density = weights * Metric(batch.cells, rule, site.model).volume
        scatter_add(sums, batch.dofs, table.adjoint(density * table(values[batch.dofs])))
    return site.layout.reduce(sums)

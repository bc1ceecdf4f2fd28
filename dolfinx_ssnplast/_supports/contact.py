"""Contact and friction, as a semismooth law at nodes.

A *point* is a node that may touch an obstacle. It has the force f from it, the gap g and the slip
s of the step. With a stiffness k that only scales the law, and [x] = max(x, 0),

    S_n = f_n - [f_n - k g],    S_t = f_t - (f_t - k s, cut off at the length mu [f_n - k g]).

Newton's step holds a closed point on the obstacle, and a sticking one altogether.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._linalg.restraint import Restraint
from .._runtime.arrays import Array, Indices, Mask, outer, row_dots, row_norms, shifted
from .._runtime.parallel import global_sum
from .mobility import null_space

_STIFFEST = 1e3
"""The most that the stiffness of a slipping point may be, as a multiple of k."""
_LEAST_LAG = 1e-3
"""Keeps the Jacobian regular when friction alone holds a body and all its points slip."""
_SCALE = 0.3
"""k over the diagonal entry of A at the node."""


@dataclass(frozen=True)
class ContactStep:
    """The points of one step, which is a `Contact`. Vectors have the shape (points, gdim).

    Attributes:
        node: The owned node of each.
        follows: How it moves with the unknowns of that node, shape (points, gdim, gdim).
        blocked: Projects onto the directions in which it cannot move, likewise.
        distance: g n + s at the start of the step.
        stiffness: A diagonal entry of A at its node.
        floating: The motions of the body that contact alone holds, shape (points, gdim, motions).
        signature: Tells how the obstacles move in this step.
    """

    comm: MPI.Intracomm
    node: Indices
    follows: Array
    blocked: Array
    normal: Array
    distance: Array
    friction: Array
    stiffness: Array
    floating: Array
    signature: Array

    def add_forces(self, f: Array, sums: Array, factor: float) -> None:
        on_nodes = np.einsum("pij,pi->pj", self.follows, f)
        np.add.at(sums.reshape(-1, f.shape[1]), self.node, factor * on_nodes)

    def __call__(self, a: Array, f: Array) -> "Touch":
        return Touch(self, self.distance + self.moved(a), f)

    def moved(self, a: Array) -> Array:
        return np.einsum("pij,pj->pi", self.follows, a.reshape(-1, self.normal.shape[1])[self.node])


class Touch:
    """The law at an iterate.

    Attributes:
        squares: This rank's |S|^2, and the same as an energy.
        misses: |S| at each point.
    """

    def __init__(self, step: ContactStep, distance: Array, f: Array) -> None:
        self._step, self._distance, self._f, n = step, distance, f, step.normal
        self._gap, pressing = row_dots(distance, n), row_dots(f, n)
        self._slip, self._drag = distance - self._gap[:, None] * n, f - pressing[:, None] * n
        self._trial = pressing - _SCALE * step.stiffness * self._gap
        self._bound = step.friction * self._trial.clip(0)
        # Slip that other supports enforce cannot be undone, so k has to rule out sticking there.
        enforced = row_norms(np.einsum("pij,pj->pi", step.blocked, self._slip))
        enforced = np.where(
            enforced > 1e-9 * row_norms(self._slip) + 1e-12 * self._bound / step.stiffness,
            enforced,
            np.inf,
        )
        self._k = np.maximum(
            _SCALE * step.stiffness, 2 * (self._bound + row_norms(self._drag)) / enforced
        )
        self._pull = self._drag - self._k[:, None] * self._slip
        self._length = row_norms(self._pull)
        self._share = self._bound / np.maximum(self._length, self._bound).clip(1e-300)
        S = f - self._trial.clip(0)[:, None] * n - self._share[:, None] * self._pull
        self.misses = row_norms(S)
        self.squares = self.misses @ self.misses, self.misses @ (self.misses / step.stiffness)

    def linearized(self) -> "Hold":
        """Collective."""
        step, n, k = self._step, self._step.normal, self._k
        closed = self._trial > 0
        t = self._pull / self._length.clip(1e-300)[:, None]
        # While the drag lags behind its bound, the point resists along its slip too.
        lag = self._share * (1 - row_dots(self._drag, t) / self._bound.clip(1e-300)).clip(0, 2)
        sticks = closed & (step.friction > 0) & ((self._length <= self._bound) | (lag >= 1))
        touching = self._without_twins(closed)
        closed = self._holding_the_body(touching)
        sticks = np.where(touching, sticks, closed & (step.friction > 0))
        if step.floating.shape[2]:
            lag = np.maximum(lag, _LEAST_LAG * self._share)
        is_crowded = (
            np.bincount(step.node[closed], minlength=step.node.max(initial=0) + 1)[step.node] > 1
        )
        slips, tangents = closed & ~sticks & (step.friction > 0), shifted(-outer(n, n), 1.0)

        across, along = (k * slips * x / (1 - x).clip(1 / _STIFFEST) for x in (self._share, lag))
        springs = across[:, None, None] * tangents + outer((along - across)[:, None] * t, t)
        known = -(along * (self._length - self._bound) / k)[:, None] * t
        # Two obstacles cannot both hold a node in all directions, so there a spring does that.
        soft = sticks & is_crowded
        springs[soft] = _STIFFEST * k[soft, None, None] * tangents[soft]
        known[soft] = self._drag[soft]
        known -= np.einsum("pij,pj->pi", springs, self._slip)
        held = outer(closed[:, None] * n, n) + (sticks & ~soft)[:, None, None] * tangents
        pushes = held + outer((slips * step.friction)[:, None] * t, n)
        return Hold(step, self._f, held, pushes, springs, known, self._distance)

    def _without_twins(self, closed: Mask) -> Mask:
        """Of two obstacles that push a node the same way, only the nearer one does."""
        step, closed = self._step, closed.copy()
        order = np.flatnonzero(closed)[np.lexsort((self._gap[closed], step.node[closed]))]
        for back in range(1, np.bincount(step.node).max(initial=0)):
            near, far = order[:-back], order[back:]
            is_parallel = row_dots(step.normal[near], step.normal[far]) > 1 - 1e-10
            closed[far[(step.node[near] == step.node[far]) & is_parallel]] = False
        return closed

    def _holding_the_body(self, closed: Mask) -> Mask:
        """Close the nearest points, until the body has no free motion left."""
        step = self._step
        normal = np.einsum("pi,pim->pm", step.normal, step.floating)
        is_rough = step.friction > 0
        for _ in range(step.floating.shape[2]):
            rows = np.r_[
                normal[closed], step.floating[closed & is_rough].reshape(-1, normal.shape[1])
            ]
            free = null_space(global_sum(step.comm, rows.T @ rows), 1e-10, 1.0)
            if not free.shape[1]:
                break
            reach = np.where(
                is_rough,
                np.linalg.norm(step.floating @ free, axis=(1, 2)),
                row_norms(normal @ free),
            )
            nearness = np.where(reach > 1e-4, self._trial / step.stiffness, -np.inf)
            best = step.comm.allreduce(nearness.max(initial=-np.inf), MPI.MAX)
            chosen = (nearness >= best - 1e-9 * abs(best)) & np.isfinite(nearness)
            closed = closed | chosen
        return closed


class Hold:
    """The linear law: held . (the new distance) = 0, and the new force is

        pushes @ reaction + known - springs @ (the motion),

    for a reaction that equilibrium decides. The matrices have the shape (points, gdim, gdim).
    """

    def __init__(
        self,
        step: ContactStep,
        f: Array,
        held: Array,
        pushes: Array,
        springs: Array,
        known: Array,
        distance: Array,
    ) -> None:
        self._step, self._f, self._springs, self._known, T = step, f, springs, known, step.follows
        nodes, self._which = np.unique(step.node, return_inverse=True)

        def by_node(values: Array) -> Array:
            sums = np.zeros((len(nodes), *values.shape[1:]))
            np.add.at(sums, self._which, values)
            return sums

        rows, Tt = held @ T, T.swapaxes(1, 2)
        weights, axes = np.linalg.eigh(by_node(Tt @ rows))
        is_held = weights > 1e-12
        fixed = axes * is_held[:, None] @ axes.swapaxes(1, 2)
        inverse = axes / np.where(is_held, weights, np.inf)[:, None] @ axes.swapaxes(1, 2)
        shift = -np.einsum("nij,nj->ni", inverse, by_node(np.einsum("pji,pj->pi", rows, distance)))
        self._pushes, loose = pushes @ rows, shifted(-fixed, 1.0)
        reactions = by_node(Tt @ self._pushes)
        self._reaction = np.linalg.pinv(fixed @ reactions + loose) @ fixed
        tested = shifted(-reactions @ self._reaction, 1.0)
        self.restraint = Restraint(nodes, loose, tested, by_node(Tt @ springs @ T), shift)

    def add_load(self, rhs: Array) -> None:
        """Replace the old forces in a right-hand side by what is known of the new ones."""
        self._step.add_forces(self._known - self._f, rhs, 1.0)

    def increment(self, da: Array, unbalanced: Array) -> Array:
        """That of f, from the step and the nodal forces that it leaves for the reactions."""
        at_nodes = unbalanced.reshape(-1, self._f.shape[1])[self.restraint.nodes]
        reaction = np.einsum("nij,nj->ni", self._reaction, at_nodes)[self._which]
        new = np.einsum("pij,pj->pi", self._pushes, reaction) + self._known
        return new - np.einsum("pij,pj->pi", self._springs, self._step.moved(da)) - self._f

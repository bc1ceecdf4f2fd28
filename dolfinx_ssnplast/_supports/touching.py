"""All obstacles of a problem, from one step to the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._elements.validation import place
from .._linalg.layout import Layout
from .._runtime.arrays import Array, Indices, Mask, joined, row_dots, row_norms, shifted
from .._runtime.parallel import global_max, shared_errors
from .._semismooth.options import UnsolvableError
from .contact import ContactStep
from .facets import Site
from .obstacle import ObstacleFacets, Pose

_TOUCHING = 1e-7
"""A gap that counts as none, as a share of the largest displacement."""


@dataclass(frozen=True)
class Imprint:
    """What an obstacle has left at the owned nodes after a step.

    Attributes:
        force: On the body, shape (nodes, gdim).
        motion: The obstacle's own, from which the next step's slip is measured. Likewise.
        pressure: Shape (nodes, 1).
    """

    force: Array
    motion: Array
    pressure: Array

    @classmethod
    def of(cls, columns: Array) -> "Imprint":
        dim = columns.shape[1] // 2
        return cls(*np.hsplit(columns, [dim, 2 * dim]))

    def columns(self) -> Array:
        """Its three arrays, side by side."""
        return np.c_[self.force, self.motion, self.pressure]


@dataclass(frozen=True)
class Approach:
    """The obstacles in one step.

    Attributes:
        kept: For each, which nodes of its surface are points of the step.
        forces: To start from.
    """

    step: ContactStep
    poses: Sequence[Pose]
    kept: Sequence[Indices]
    forces: Array


class Obstacles:
    """All methods are collective.

    Args:
        site: The space.
        members: The obstacles.
        layout: The unknowns under the other supports.
        is_leading: The owned nodes that have a motion of their own.
        floating: The motions that contact alone holds, shape (motions, owned unknowns).
        with_images: Sums nodal values over periodic images.
    """

    def __init__(
        self,
        site: Site,
        members: Sequence[ObstacleFacets],
        layout: Layout,
        is_leading: Mask,
        floating: Array,
        with_images: Callable[[Array], Array],
    ) -> None:
        self._site, self._members, self._with_images, dim = site, members, with_images, site.dim
        self._floating = floating.T.reshape(site.owned, dim, len(floating))
        units = (np.tile(unit, site.owned) for unit in np.eye(dim))
        follows = np.stack([layout.to_nodal(unit).reshape(-1, dim) for unit in units], axis=2)
        self._follows = [(follows * is_leading[:, None, None])[m.surface.nodes] for m in members]
        self._blocked = [shifted(-T @ np.linalg.pinv(T), 1.0) for T in self._follows]

    def approach(
        self, imprints: Sequence[Imprint], old: Array, new: Array, diagonal: Array
    ) -> Approach:
        """For a step from one displacement, which the other supports have moved to a new one."""
        dim, poses = self._site.dim, [member.pose() for member in self._members]
        old, new, diagonal = (array.reshape(-1, dim) for array in (old, new, diagonal))
        columns, kept = [], []
        for member, pose, imprint, T, blocked in zip(
            self._members, poses, imprints, self._follows, self._blocked, strict=True
        ):
            nodes, n = member.surface.nodes, pose.normal
            moved = pose.motion - imprint.motion[nodes]
            slip = (new - old)[nodes] - moved
            gap = pose.distance + row_dots(n, new[nodes])
            distance = slip + (gap - row_dots(slip, n))[:, None] * n
            # Held unknowns have a diagonal of 1, and no motion to go with it.
            moves = T.any(axis=1)
            stiffness = (diagonal[nodes] * moves).max(axis=1)
            kept.append(at := np.flatnonzero(row_norms(np.einsum("pij,pi->pj", T, n)) > 1e-6))
            own = (
                nodes,
                T,
                blocked,
                n,
                distance,
                pose.friction,
                stiffness,
                self._floating[nodes],
                moved,
                imprint.force[nodes],
            )
            columns.append([values[at] for values in own])
        node, T, blocked, n, distance, friction, stiffness, floating, moved, f = map(
            np.concatenate, zip(*columns, strict=True)
        )
        signature = (moved * np.sqrt(stiffness)[:, None]).ravel()
        step = ContactStep(
            self._site.comm, node, T, blocked, n, distance, friction, stiffness, floating, signature
        )
        return Approach(step, poses, kept, f)

    def imprints(self, approach: Approach, u: Array, forces: Array) -> list[Imprint]:
        """After the step. It refuses nodes that other supports have taken into an obstacle."""
        site, imprints, start = self._site, [], 0
        motions = [pose.motion for pose in approach.poses]
        tolerance = _TOUCHING * max(
            *global_max(site.comm, u, *motions), 1e-7 * global_max(site.comm, site.x)[0]
        )
        for member, pose, kept in zip(self._members, approach.poses, approach.kept, strict=True):
            nodes, (force, motion) = member.surface.nodes, np.zeros((2, site.owned, site.dim))
            force[nodes[kept]] = forces[start : (start := start + len(kept))]
            motion[nodes] = pose.motion
            gap = pose.distance + row_dots(pose.normal, u.reshape(-1, site.dim)[nodes])
            with shared_errors(site.comm):
                held = np.delete(np.arange(len(nodes)), kept)
                if (gap[held] < -1e3 * tolerance).any():
                    raise UnsolvableError(
                        "The supports contradict one another: an Obstacle overlaps the node at "
                        f"{place(site.x[nodes[held[gap[held].argmin()]]])}, which others hold."
                    )
            pressing, touches = np.zeros(site.owned), np.zeros(site.owned, dtype=bool)
            pressing[nodes] = row_dots(force[nodes], pose.normal)
            touches[nodes] = (gap <= tolerance) | (pressing[nodes] > 0)
            pressure = member.pressure(pressing, touches, self._with_images)
            imprints.append(Imprint(force, motion, pressure[:, None]))
        return imprints


def restrained(site: Site, members: Sequence[ObstacleFacets], motions: Array) -> Array:
    """This rank's Gram matrix of what obstacles could hold of these motions."""
    rows = []
    for member in members:
        pose = member.pose()
        at_nodes = motions.T.reshape(site.owned, site.dim, len(motions))[member.surface.nodes]
        rows.append(np.einsum("pi,pim->pm", pose.normal, at_nodes))
        rows.append(at_nodes[pose.friction > 0].reshape(-1, len(motions)))
    return joined(rows, len(motions)).T @ joined(rows, len(motions))

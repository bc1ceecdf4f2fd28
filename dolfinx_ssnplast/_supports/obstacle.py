"""Rigid bodies that the body touches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from .._materials.coefficients import Coefficient, as_coefficient, as_ufl, is_symbolic, shape_of
from .._materials.part import NOT_NEGATIVE
from .._runtime.arrays import Array, Mask, row_norms
from .._runtime.parallel import shared_errors
from .._semismooth.options import UnsolvableError
from .facets import Site, Surface, as_facets
from .sampler import VectorField


class Obstacle:
    """Contact with a rigid body: d + grad(d) . u >= 0 at the nodes, for d = distance(x - motion).

    Args:
        facets: Those of the boundary that may touch it, as from `facet_tags.find`.
        distance: Maps a point in UFL to its signed distance from the body, positive outside.
        motion: A vector that shifts the body, and may change in time.
        friction: Coulomb's coefficient. The slip is that relative to the body.
    """

    def __init__(
        self,
        facets: Any,
        distance: Callable[[Any], Any],
        motion: Coefficient = None,
        friction: Coefficient = 0.0,
    ) -> None:
        if not callable(distance):
            raise TypeError("distance must be a function of a point, in UFL.")
        self.facets, self.distance = as_facets("Obstacle", facets), distance
        self.motion = None if motion is None else as_coefficient("motion", motion, ((2,), (3,)))
        self.friction = as_coefficient("friction", friction)
        if not is_symbolic(self.friction):
            NOT_NEGATIVE.check("friction", np.asarray(self.friction))


@dataclass(frozen=True)
class Pose:
    """An obstacle at some points. Vectors have the shape (points, gdim)."""

    distance: Array
    normal: Array
    motion: Array
    friction: Array

    @classmethod
    def of(cls, values: Array) -> "Pose":
        """From those of `ObstacleFacets.expression`, shape (points, its size)."""
        gradient, motion = np.hsplit(values[:, 2:], 2)
        slope = row_norms(gradient)
        with np.errstate(all="ignore"):
            return cls(values[:, 0] / slope, gradient / slope[:, None], motion, values[:, 1])


class ObstacleFacets:
    """An `Obstacle` on a space. All methods are collective.

    Attributes:
        expression: All that is sampled of it, as one vector.
        field: Samples it.
    """

    def __init__(self, site: Site, obstacle: Obstacle) -> None:
        self._site, dim = site, site.dim
        self.surface = Surface(site, "Obstacle", obstacle.facets, is_outer=True)
        self.has_friction = is_symbolic(obstacle.friction) or obstacle.friction > 0
        motion = as_ufl(np.zeros(dim) if obstacle.motion is None else obstacle.motion)
        if shape_of(motion) != (dim,):
            raise ValueError(f"On this mesh, the motion of an Obstacle has the shape {(dim,)}.")
        point = ufl.variable(ufl.SpatialCoordinate(site.lineage.mesh) - motion)
        try:
            distance = as_coefficient("What distance returns", obstacle.distance(point))
        except (TypeError, AttributeError, IndexError) as error:
            raise TypeError(f"distance must take and return UFL, not NumPy: {error}") from error
        gradient = ufl.diff(as_ufl(distance), point)
        entries = [
            distance,
            obstacle.friction,
            *(v[k] for v in (gradient, motion) for k in range(dim)),
        ]
        self.expression = ufl.as_vector(entries)
        self.field = VectorField(site, "distance", self.expression)

    def pose(self) -> Pose:
        """The present one, at the owned nodes of the surface."""
        sample = self.field.now()
        values = [sample(strip.cells, strip.points) for strip in self.surface.strips]
        pose = Pose.of(self.surface.means(values, len(self.expression)))
        with shared_errors(self._site.comm):
            if not all(np.isfinite(values).all() for values in vars(pose).values()):
                raise UnsolvableError(
                    "An Obstacle's distance, motion or friction is NaN or infinite at a node, or "
                    "its distance has no gradient there."
                )
            NOT_NEGATIVE.check("friction", pose.friction)
        return pose

    def pressure(
        self, forces: Array, touches: Mask, with_images: Callable[[Array], Array]
    ) -> Array:
        """From normal forces at the owned nodes to pressures there.

        A function whose integral vanishes, as at the vertices of a triangle of degree 2 or on the
        axis, has no area to divide by. It hands its force to its touching neighbours, and takes
        their mean pressure.
        """
        site, surface = self._site, self.surface
        area, square = (site.everywhere(with_images(a[: site.owned])) for a in surface.areas.T)
        forces = site.everywhere(with_images(forces))
        touches = site.everywhere(touches.astype(float)) > 0
        is_light = area < 0.3 * square
        weights = area * (touches & ~is_light)

        def around(values: Array) -> Array:
            sums = [values[s.nodes].sum(axis=1)[:, None] + 0 * s.nodes for s in surface.strips]
            return site.everywhere(with_images(surface.summed(sums)[: site.owned]))

        def ratio(top: Array, bottom: Array) -> Array:
            return top / np.where(bottom > 0, bottom, np.inf)

        nearby = around(weights)
        handed = around(ratio(forces * is_light, nearby)) * (weights > 0)
        heavy = ratio(forces, weights) + handed
        light = np.where(nearby > 0, ratio(around(weights * heavy), nearby), ratio(forces, square))
        return (np.where(is_light, light, heavy) * touches)[: site.owned].clip(0)

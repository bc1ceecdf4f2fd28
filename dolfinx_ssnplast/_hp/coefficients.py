"""Coefficients, passed from the user's cells to their descendants."""

from dataclasses import dataclass

import numpy as np

from .._elements.geometry import Cells, mesh_cells, owned_cells
from .._elements.sampling import StandIn
from .._elements.sources import Sources
from .._elements.tables import Points
from .._materials.coefficients import Coefficient
from .._runtime.arrays import Array
from .forest import Forest
from .roots import Roots


class RootCoefficients:
    """Their stand-ins on all roots, on every rank. Building it is collective."""

    def __init__(self, roots: Roots, sources: Sources) -> None:
        self.stand_in, self.sources = StandIn(sources), sources
        self.polynomials: dict[int, Array] = {}
        self.bounds: dict[int, Array] = {}
        mine = mesh_cells(roots.mesh, owned_cells(roots.mesh))
        for value in sources.varying:
            own = self.stand_in.coefficients(value, mine.index)
            self.polynomials[id(value)] = roots.replicated(own)
            if (bounds := self.stand_in.bounds(value, mine)) is not None:
                self.bounds[id(value)] = roots.replicated(bounds)


@dataclass(frozen=True)
class LeafSampler:
    """A `Sampler` for the leaves of a forest."""

    coefficients: RootCoefficients
    forest: Forest

    def __call__(self, value: Coefficient, cells: Cells, points: Points) -> Array:
        known = self.coefficients
        if id(value) not in known.polynomials:
            return known.sources.uniform(value)[..., None, None]
        polynomials = known.polynomials[id(value)][..., self.forest.root[cells.index]]
        if polynomials.shape[-2] == 1:
            return known.stand_in.evaluate(polynomials, points)
        corner, side = self.forest.boxes(cells.index)
        values = []
        for X in [points.coordinates] if points.one_per_cell else points.coordinates:
            at = Points(corner + side[:, None] * X, one_per_cell=True)
            sampled = known.stand_in.evaluate(polynomials, at)
            values.append(np.broadcast_to(sampled, (*sampled.shape[:-1], len(cells))))
        return np.concatenate(values, axis=-2)

    def bounds(self, value: Coefficient, cells: Cells) -> Array | None:
        bounds = self.coefficients.bounds.get(id(value))
        return None if bounds is None else bounds[:, self.forest.root[cells.index]]

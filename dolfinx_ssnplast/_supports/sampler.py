"""Coefficients at the nodes of a surface."""

import numpy as np

from .._elements.sources import CompilerOptions, Sources
from .._materials.coefficients import Coefficient, is_uniform, shape_of, uniform_value
from .._materials.part import Parameter
from .._runtime.arrays import Array
from .facets import Site, Surface


class NodalSampler:
    """Building it and calling it are collective."""

    def __init__(
        self, site: Site, surface: Surface, name: str, value: Coefficient, options: CompilerOptions
    ) -> None:
        self._surface, self._value, self._expression = surface, value, None
        self._counts = surface.summed([np.ones(side.nodes.shape) for side in surface.sides])
        self._sources = sources = Sources(site.V.mesh, [Parameter(name, value)], options)
        if not is_uniform(value):
            points = site.space.basis.nodes.coordinates
            self._expression = sources.compiled(sources.smooth(value), points)

    def __call__(self) -> Array:
        """The present values, shape (the surface's owned nodes, *their shape)."""
        surface, shape = self._surface, shape_of(self._value)
        if self._expression is None:
            return np.broadcast_to(uniform_value(self._value), (len(surface.nodes), *shape))
        self._sources.refresh()
        mesh = self._sources.mesh
        parts = [self._expression.eval(mesh, s.cells)[:, s.functions] for s in surface.sides]
        return (surface.summed(parts, *shape)[surface.nodes].T / self._counts[surface.nodes]).T

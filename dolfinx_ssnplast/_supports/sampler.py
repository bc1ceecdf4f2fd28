"""The coefficients of supports, at points of cells."""

from collections.abc import Callable

import numpy as np

from .._elements.anywhere import Formulas
from .._elements.geometry import Cells
from .._elements.sources import Sources
from .._elements.tables import Points
from .._materials.coefficients import Coefficient
from .._materials.part import Parameter
from .._runtime.arrays import Array
from .facets import Site


class VectorField:
    """A vector on the user's mesh, for the cells of a site. Its methods are collective."""

    def __init__(self, site: Site, name: str, value: Coefficient) -> None:
        self._lineage, self._value = site.lineage, value
        sources = Sources(site.lineage.mesh, [Parameter(name, value)], site.options)
        self._formulas = Formulas(sources, [value])

    def now(self) -> Callable[[Cells, Points], Array]:
        """A function that gives the present values, shape (entries, points, cells)."""
        sample = self._formulas.now().on(self._lineage)

        def values(cells: Cells, points: Points) -> Array:
            compact = sample(self._value, cells, points, is_exact=True)
            return np.broadcast_to(compact, (len(compact), len(points.coordinates), len(cells)))

        return values

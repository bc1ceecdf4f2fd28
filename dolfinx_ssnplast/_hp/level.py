"""What users get of each adaptive level."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import numpy.typing as npt

from .._elements.locate import locate
from .._elements.medium import Medium
from .._elements.tables import Points
from .._io.series import TimeSeries
from .._mechanics.fields import field_shape
from .._runtime.arrays import Array, Indices
from .._runtime.parallel import global_sum, shared_errors
from .._semismooth.options import Report
from .mesh import HpMesh, forest_of
from .numbering import by_degree
from .solution import HpSolution

_SIDE_POINTS = 8


@dataclass(frozen=True, eq=False)
class Level:
    """The solution on one mesh. All ranks hold the same, and all methods are collective.

    Attributes:
        mesh: The cells and their degrees.
        dofs: The displacement unknowns that are not fixed: the paper's dM.
        plastic_dofs: The unknowns of the plastic strain: the paper's LN.
        estimate: The estimated error in the energy norm, relative to that norm of the solution.
        indicators: Each cell's part in it. Their squares add up to that of `estimate`.
        energy: 1/2 a(w, w) - l(u) + psi_hp(p), and what isotropic hardening stores. It is NaN
            with back stresses, viscosity or a law of your own.
        report: The Newton iterations.
    """

    mesh: HpMesh
    dofs: int
    plastic_dofs: int
    estimate: float
    indicators: Array = field(repr=False)
    energy: float
    report: Report = field(repr=False)
    _solution: HpSolution = field(repr=False)
    _medium: Medium = field(repr=False)
    _batches: list[Indices] = field(repr=False)

    def displacement(self, points: npt.ArrayLike) -> Array:
        """Shape (n, gdim) to (n, gdim)."""
        return self.evaluate("displacement", points)

    def stress(self, points: npt.ArrayLike) -> Array:
        """Shape (n, gdim) to (n, 3, 3), or to (n, 2, 2) for the model "2d"."""
        return self.evaluate("stress", points)

    def evaluate(self, field: str, points: npt.ArrayLike) -> Array:
        """A field at points, as in `PlasticityProblem.evaluate`."""
        forest, shape = forest_of(self.mesh), field_shape(self._medium.model, field)
        count, rows, cells, X = locate(forest.roots.mesh, points)
        leaves, X = forest.leaves_at(forest.roots.of_owned[cells], X)
        values = np.zeros((count, *shape))
        for _, at in by_degree(self.mesh.degrees[leaves], np.arange(len(leaves))):
            patch = self._solution.patch(leaves[at])
            values[rows[at]] = patch.field(field, self._medium, Points(X[at], one_per_cell=True))
        return global_sum(forest.roots.comm, values)

    def write(self, path: str | os.PathLike[str], *, fields: Iterable[str] | None = None) -> None:
        """Write a ".pvd" file as a problem does, with each cell's degree, depth and indicator."""
        if Path(path).suffix != ".pvd":
            raise ValueError(f"path must end in .pvd, but is {Path(path).name}.")
        data = {
            "degree": self.mesh.degrees,
            "depth": self.mesh.depths,
            "indicator": self.indicators,
        }
        patches = [self._solution.patch(index) for index in self._batches]
        series = TimeSeries(forest_of(self.mesh).roots.mesh, path, int(self.mesh.degrees.max()))
        series.write(patches, self._medium, 0.0, fields, data)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw a 2D mesh, coloured by degree, into an image file. It needs matplotlib."""
        forest = forest_of(self.mesh)
        if forest.dim != 2:
            raise ValueError("Only a 2D mesh can be drawn. Use write() and ParaView for this one.")
        with shared_errors(forest.roots.comm):
            if forest.roots.comm.rank == 0:
                self._draw(Path(path))

    def _draw(self, path: Path) -> None:
        from matplotlib import colormaps
        from matplotlib.collections import PolyCollection
        from matplotlib.figure import Figure

        t = np.linspace(0, 1, _SIDE_POINTS, endpoint=False)
        outline = np.c_[np.r_[t, 0 * t + 1, 1 - t, 0 * t], np.r_[0 * t, t, 0 * t + 1, 1 - t]]
        degrees = self.mesh.degrees
        shown = np.arange(degrees.min(), degrees.max() + 1)
        cells = PolyCollection(
            forest_of(self.mesh).cells.positions(Points(outline)).T,
            array=degrees,
            cmap=colormaps["rainbow"].resampled(len(shown)),
            alpha=0.6,
            clim=(shown[0] - 0.5, shown[-1] + 0.5),
            edgecolors="black",
            linewidths=0.3,
        )
        figure = Figure(figsize=(7, 6), layout="constrained")
        axes = figure.add_subplot(
            aspect="equal", title=f"{len(degrees):,} cells, {self.dofs:,} unknowns"
        )
        axes.add_collection(cells)
        axes.margins(0.01)
        axes.autoscale_view()
        figure.colorbar(cells, label="degree", ticks=shown)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=160)

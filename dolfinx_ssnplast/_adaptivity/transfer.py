"""A solution on the next grid, as a guess for Newton's method."""

from collections.abc import Sequence

import numpy as np

from .._elements.lineage import Descent
from .._mechanics.fields import Patch, by_cell
from .._runtime.arrays import Array, Indices, joined
from .._runtime.exchange import Lookup
from .._runtime.parallel import first_index
from .._semismooth.system import Unknowns
from .stage import Stage


class Guess:
    """u, p and c of a stage, cell by cell, which outlive it. Its methods are collective."""

    def __init__(self, stage: Stage, patches: Sequence[Patch]) -> None:
        self._comm, self._degrees, c = stage.body.comm, stage.grid.degrees, stage.now.state.c
        # For each degree its bases and this rank's arrays, and for each cell its row in those.
        self._parts: dict[int, list[tuple[Array, Array]]] = {}
        self._rows, self._basis = np.empty(len(self._degrees), dtype=int), stage.grid.space.basis_of
        for degree in stage.grid.all_degrees:
            pairs = zip(patches, stage.body.blocks.runs, strict=True)
            own = [(patch, run) for patch, run in pairs if patch.basis.degree == degree]
            index = joined((patch.cells.index for patch, _ in own), dtype=int)
            self._rows[index] = first_index(self._comm, len(index)) + np.arange(len(index))
            self._parts[degree] = [
                (patch.u.T, np.r_[patch.p, by_cell(c[run], len(patch.cells))].T)
                for patch, run in own
            ]

    def on(self, stage: Stage, descent: Descent) -> Unknowns:
        """For the first step of a stage whose cells descend from these."""
        batches, state, element = stage.space.batches, stage.now.state, stage.body.scheme.element
        gdim, L, cell = stage.model.gdim, stage.model.block_size, stage.body.scheme.cell
        fetch = Lookup(self._comm, len(self._degrees), descent.parents)
        degrees, rows = fetch(self._degrees), fetch(self._rows)
        at_nodes = [np.empty((gdim, *batch.nodes.shape)) for batch in batches]
        at_points = np.empty((len(state.c), 2 * L))
        for degree, parts in self._parts.items():
            basis, gauss = self._basis(degree), element.basis(cell, degree)
            u = joined((part[0] for part in parts), basis.size, gdim)
            fields = joined((part[1] for part in parts), gauss.size, 2 * L)
            heirs: Indices = np.flatnonzero(degrees == degree)
            fetch = Lookup(self._comm, len(u), rows[heirs])
            u, fields = fetch(u), fetch(fields)
            for batch, values, run in zip(batches, at_nodes, stage.body.blocks.runs, strict=True):
                some = np.flatnonzero(degrees[batch.cells.index] == degree)
                index, points = (
                    batch.cells.index[some],
                    element.basis(cell, batch.basis.degree).nodes,
                )
                frames, at = descent.frames[index], np.searchsorted(heirs, index)
                values[..., some] = frames.values(basis, u[at], batch.basis.nodes)
                target = at_points[run].reshape(len(batch.cells), -1, 2 * L)
                target[some] = frames.values(gauss, fields[at], points).T
        a = stage.space.unknowns(at_nodes) - stage.supports.placed(state.u)
        b, c = at_points[:, :L] - state.history.plastic, at_points[:, L:].copy()
        return Unknowns(a * stage.supports.space.layout.free(), b, c)

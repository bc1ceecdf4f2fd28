"""A level of a history in a NumPy archive: how its mesh came about, and its state cell by cell.

docs/files.md describes the format. A change to it needs a new `VERSION`, and every older one must
go on loading.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._elements.scheme import select_element
from .._io.archive import ArchiveReader, write_archive
from .._io.checkpoint import check_format, check_identity, matched, read_field
from .._io.matching import node_coordinates
from .._io.series import TimeSeries
from .._materials.behaviour import History
from .._mechanics.body import State
from .._mechanics.fields import by_cell
from .._runtime.arrays import Array, is_integer, is_number, joined
from .._supports.touching import Imprint
from .case import Case
from .grid import Grid
from .stage import Stage, Standing

FORMAT = "dolfinx-ssnplast level"
VERSION = 1
_OF_TIMELINE = ("start", "peak", "lasting", "stays_until", "lowest")


@dataclass
class Timeline:
    """What the levels of one history share.

    Attributes:
        start: The time at rest.
        times: Those that it has reached.
        peak: The largest energy norm so far.
        lasting: How many of the grid's refinements stay when the mesh moves.
        stays_until: The number of the first time at which it may move, or 0 while it can grow.
        lowest: The lowest estimate since it last moved.
        series: The files for ParaView, by their paths.
    """

    start: float = 0.0
    times: list[float] = field(default_factory=list)
    peak: float = 0.0
    lasting: int = 0
    stays_until: int = 0
    lowest: float = 0.0
    is_restarted: bool = False
    series: dict[str, TimeSeries] = field(default_factory=dict)


@dataclass(frozen=True)
class Saved:
    """What it takes to write a level. It only refers to arrays that never change."""

    grid: Grid
    header: Mapping[str, Any]
    state: State
    on_nodes: Mapping[str, Array]

    @classmethod
    def of(cls, stage: Stage, timeline: Timeline) -> "Saved":
        now = stage.now
        header = {"format": FORMAT, "version": VERSION, **_identity(stage.case, stage.grid)}
        header |= {name: getattr(timeline, name) for name in _OF_TIMELINE}
        header |= {"times": list(timeline.times), "dissipation": now.dissipation}
        header |= {"tolerance": now.state.tolerance}
        contact = {
            f"contact_{k}": stage.plain.everywhere(i.columns()) for k, i in enumerate(now.imprints)
        }
        return cls(stage.grid, header, now.state, contact)

    def write(self, path: Path) -> None:
        """Collective."""
        space, state, steps = self.grid.space, self.state, self.grid.steps
        comm, element = space.layout.comm, select_element(self.header["element"])
        u, start = space.layout.expand(state.u), 0
        parts: dict[str, list[Array]] = {}
        for batch in space.batches:
            count, gauss = len(batch.cells), element.basis(batch.basis.cell, batch.basis.degree)
            run = slice(start, start := start + count * gauss.size)
            own = {
                name: by_cell(values[run], count).T for name, values in _at_points(state).items()
            }
            own["coordinates"] = node_coordinates(batch.cells)
            own["displacement"] = batch.basis.table(batch.basis.nodes)(u[batch.dofs])[:, 0].T
            own |= {name: values[batch.nodes.T] for name, values in self.on_nodes.items()}
            for name, values in own.items():
                parts.setdefault(f"{batch.basis.degree}/{name}", []).append(values)
        # A rank may have no cell of some degree.
        tails = {n: p[0].shape[1:] for n, p in parts.items()}
        tails = {name: tail for some in comm.allgather(tails) for name, tail in some.items()}
        arrays = {name: joined(parts.get(name, []), *tails[name]) for name in sorted(tails)}
        arrays |= {f"refinement/{k}": rows for k, rows in enumerate(steps)}
        write_archive(comm, path, {**self.header, "refinements": len(steps)}, arrays)


def restarted(path: Path, case: Case, grid: Grid) -> tuple[Grid, Grid, Timeline]:
    """The lasting and the last grid of a file, from the first one of its problem. Collective."""
    with ArchiveReader(grid.space.layout.comm, path) as archive:
        header = archive.header
        check_format(path, header, FORMAT, VERSION)
        check_identity(path, header, _identity(case, grid))
        times, count = header.get("times"), header.get("refinements")
        is_valid = is_integer(count) and isinstance(times, list) and len(times) > 0
        if not (
            is_valid
            and all(
                map(
                    is_number,
                    [*times, *map(header.get, (*_OF_TIMELINE, "dissipation", "tolerance"))],
                )
            )
        ):
            raise ValueError(f"{path} is corrupt: an entry of its header is missing or invalid.")
        lasting = grid
        for k in range(count):
            grid = _repeated(path, archive, f"refinement/{k}", grid)
            lasting = grid if k < header["lasting"] else lasting
    entries = {name: header[name] for name in _OF_TIMELINE}
    return lasting, grid, Timeline(times=times, is_restarted=True, **entries)


def restore(path: Path, stage: Stage) -> None:
    """Put a stage on the grid of a file where that stood. Collective."""
    space, comm, state = stage.space, stage.body.comm, stage.now.state
    at_points = {name: np.empty(values.shape) for name, values in _at_points(state).items()}
    contact = {
        f"contact_{k}": stage.plain.zeros(2 * space.layout.block + 1)
        for k in range(len(stage.now.imprints))
    }
    u: dict[int, Array] = {}
    with ArchiveReader(comm, path) as archive:
        for degree in stage.grid.all_degrees:
            basis, gauss = (
                space.basis_of(degree),
                stage.body.scheme.element.basis(stage.body.scheme.cell, degree),
            )
            which = [k for k, batch in enumerate(space.batches) if batch.basis.degree == degree]
            index = joined((space.batches[k].cells.index for k in which), dtype=int)
            matching = matched(
                path, archive, f"{degree}/coordinates", comm, stage.grid.cells[index]
            )
            runs = joined((np.r_[stage.body.blocks.runs[k]] for k in which), dtype=int)
            for name, values in at_points.items():
                own = read_field(
                    path,
                    archive,
                    f"{degree}/{name}",
                    matching,
                    gauss.nodes.coordinates,
                    values.shape[1],
                )
                values[runs] = own.reshape(-1, values.shape[1])
            nodes = joined((space.batches[k].nodes.T for k in which), basis.size, dtype=int)
            for name, values in contact.items():
                values[nodes] = read_field(
                    path,
                    archive,
                    f"{degree}/{name}",
                    matching,
                    basis.nodes.coordinates,
                    values.shape[1],
                )
            own = read_field(
                path,
                archive,
                f"{degree}/displacement",
                matching,
                basis.nodes.coordinates,
                basis.dim,
            )
            ends = np.cumsum([len(space.batches[k].cells) for k in which], dtype=int)
            u |= dict(zip(which, np.split(own, ends), strict=False))
    variables = {name: at_points[name] for name in state.history.variables}
    history = History(at_points["p"], at_points["accumulated_plastic_strain"][:, 0], variables)
    displacement = space.unknowns(u[k].T for k in sorted(u))
    state = State(displacement, at_points["lmbda"], history, archive.header["tolerance"])
    imprints = [Imprint.of(values[: stage.plain.owned]) for values in contact.values()]
    stage.now = Standing(state, imprints, archive.header["dissipation"])


def _identity(case: Case, grid: Grid) -> dict[str, Any]:
    statement = case.statement
    assert case.site is not None
    return {
        "model": statement.model.name,
        "degree": case.site.space.degree,
        "element": statement.scheme.element.name,
        "material": statement.composition.description,
        "kind of mesh": "conforming" if grid.has_one_degree else "hp",
    }


def _at_points(state: State) -> dict[str, Array]:
    history = state.history
    fields = {"p": history.plastic, "accumulated_plastic_strain": history.accumulated[:, None]}
    return fields | {"lmbda": state.c, **history.variables}


def _repeated(path: Path, archive: ArchiveReader, name: str, grid: Grid) -> Grid:
    """Refine the cells that have the midpoints of one of the `Grid.steps`."""
    x, comm = grid.midpoints, grid.space.layout.comm
    if archive.shapes.get(name, ())[1:] != (x.shape[1] + 1,):
        raise ValueError(f"{path} is corrupt: its field {name} is missing or invalid.")
    sizes, tree = np.abs(grid.cells.offsets).max(axis=(0, 1)), KDTree(x)
    choice = np.full(len(x), -1)
    for _, slab in archive.slabs(name):
        distance, cell = tree.query(np.nan_to_num(slab[:, :-1]))
        found = np.flatnonzero(distance < 1e-5 * np.r_[sizes, 0.0][cell])
        choice[cell[found]] = slab[found, -1] > 0
    if comm.allreduce(int((choice >= 0).sum())) != archive.shapes[name][0]:
        raise ValueError(f"{path} was saved on another mesh.")
    return grid.refined(choice == 0, choice == 1)[0]

"""Checkpoints: NumPy archives whose arrays follow the cells in the order of the mesh's input.

docs/files.md describes the format. A change to it needs a new `VERSION`, and every older one must
go on loading.
"""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from .._elements.geometry import owned_cells
from .._runtime.arrays import Array, is_number
from .._runtime.parallel import shared_errors
from .atomic import replacing

FORMAT = "dolfinx-ssnplast checkpoint"
VERSION = 1
_MOST_ENTRIES = 2**31 - 1
"""In one array. It is the largest count that MPI takes."""


@dataclass(frozen=True)
class Snapshot:
    """A state: arrays of shape (owned cells, nodes, components), and numbers."""

    fields: dict[str, Array]
    scalars: dict[str, Any]


class _Ordering:
    """Moves cell data between the ranks and rank 0, which has them in the order of the input."""

    def __init__(self, mesh: Mesh) -> None:
        self._comm: MPI.Intracomm = mesh.comm
        cells = owned_cells(mesh)
        parts = self._comm.gather(np.asarray(mesh.topology.original_cell_index)[cells])
        self.count: int = self._comm.allreduce(len(cells))
        self._counts = np.array(self._comm.allgather(len(cells)))
        self._order = np.argsort(np.concatenate(parts or [cells]), kind="stable")
        self.coordinates = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]

    def gather(self, mine: Array) -> Array:
        everything = np.empty((self.count * (self._comm.rank == 0), *mine.shape[1:]))
        self._comm.Gatherv(np.ascontiguousarray(mine), (everything, self._sizes(mine)))
        return everything[self._order] if self._comm.rank == 0 else everything

    def scatter(self, ordered: Array | None, like: Array) -> Array:
        by_rank = like[:0] if ordered is None else ordered[np.argsort(self._order)]
        mine = np.empty(like.shape)
        self._comm.Scatterv((np.ascontiguousarray(by_rank), self._sizes(like)), mine)
        return mine

    def _sizes(self, like: Array) -> Any:
        sizes = self._counts * like.shape[1] * like.shape[2]
        if sizes.sum() > _MOST_ENTRIES:
            raise ValueError(f"A checkpoint holds at most {_MOST_ENTRIES:,} numbers in one field.")
        return sizes


def save_checkpoint(
    path: str | os.PathLike[str], mesh: Mesh, identity: Mapping[str, Any], snapshot: Snapshot
) -> None:
    """Write a state, with the `identity` that a problem must share to load it."""
    ordering = _Ordering(mesh)
    local = snapshot.fields | {"coordinates": ordering.coordinates}
    arrays: dict[str, Any] = {name: ordering.gather(values) for name, values in local.items()}
    header = {"format": FORMAT, "version": VERSION, **identity, **snapshot.scalars}
    with shared_errors(mesh.comm):
        if mesh.comm.rank == 0:
            with replacing(Path(path)) as file:
                np.savez(file, header=np.array(json.dumps(header)), **arrays)


def load_checkpoint(
    path: str | os.PathLike[str], mesh: Mesh, identity: Mapping[str, Any], like: Snapshot
) -> Snapshot:
    """Read a state that has the names and shapes of `like`."""
    ordering = _Ordering(mesh)
    coordinates = ordering.gather(ordering.coordinates)
    header: dict[str, Any] = {}
    arrays: dict[str, Array] = {}
    with shared_errors(mesh.comm):
        if mesh.comm.rank == 0:
            header, arrays = _read(Path(path))
            _check_problem(path, header, identity)
            _check_mesh(path, arrays.get("coordinates", np.empty(0)), coordinates)
            _check_contents(path, header, arrays, like, ordering.count)
    header = mesh.comm.bcast(header)
    return Snapshot(
        {name: ordering.scatter(arrays.get(name), mine) for name, mine in like.fields.items()},
        {name: header[name] for name in like.scalars},
    )


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                if header["format"] != FORMAT:
                    raise KeyError("format")
                is_known = header["version"] <= VERSION
                names = [name for name in archive.files if is_known and name != "header"]
                arrays = {name: archive[name] for name in names}
        # What a damaged archive raises depends on the byte that is hit, and has no common base.
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, corrupt or not a checkpoint ({type(error).__name__})."
            ) from error
    if not is_known:
        raise ValueError(
            f"{path} has format version {header['version']}, which is newer than version "
            f"{VERSION}. Upgrade dolfinx-ssnplast."
        )
    return header, arrays


def _check_problem(path: object, header: Mapping[str, Any], identity: Mapping[str, Any]) -> None:
    for name, value in identity.items():
        if header.get(name) != value:
            raise ValueError(
                f"{path} was saved with the {name} {header.get(name)!r}, but this problem has the "
                f"{name} {value!r}."
            )


def _check_mesh(path: object, saved: Array, present: Array) -> None:
    if saved.shape != present.shape:
        fault = f"it has {len(saved)} cells and this one {len(present)}, or their type differs"
    elif not (np.abs(saved - present) <= 1e-10 * np.ptp(present, axis=(0, 1)).max()).all():
        fault = "the coordinates or the order of the cells differ"
    else:
        return
    raise ValueError(f"{path} was saved on another mesh: {fault}.")


def _check_contents(
    path: object, header: Mapping[str, Any], arrays: Mapping[str, Array], like: Snapshot, cells: int
) -> None:
    for name, mine in like.fields.items():
        saved = arrays.get(name, np.empty(0))
        fits = saved.shape == (cells, *mine.shape[1:]) and saved.dtype == np.float64
        if not (fits and np.isfinite(saved).all()):
            raise ValueError(f"{path} is corrupt: its field {name} is missing or invalid.")
    for name in like.scalars:
        value = header.get(name, "")
        if not (is_number(value) or (name == "time" and value is None)):
            raise ValueError(f"{path} is corrupt: its entry {name} is missing or invalid.")

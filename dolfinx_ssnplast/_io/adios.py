"""ADIOS2's .bp files, through DOLFINx's writer."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from .._runtime.parallel import anywhere, first_index, shared_errors
from .lattice import Picture


class BpWriter:
    """A .bp series on the mesh of pieces that its first frame has.

    Attributes:
        times: Those of the frames so far.
    """

    can_rewind = False

    def __init__(self, comm: MPI.Intracomm, path: Path, resumes: bool) -> None:
        if not dolfinx.has_adios2:
            raise ValueError(f"This DOLFINx has no ADIOS2, so it cannot write {path}. Use .pvd.")
        if anywhere(comm, resumes and path.exists()):
            raise ValueError(
                f"A .bp series cannot be continued. Write to another path than {path}."
            )
        with shared_errors(comm):
            path.parent.mkdir(parents=True, exist_ok=True)
        self._comm, self._path = comm, path
        self._functions: dict[str, fem.Function] = {}
        self.times: list[float] = []

    def write(self, picture: Picture, t: float) -> None:
        if not self._functions:
            self._open(picture)
        if set(picture.point_data) != set(self._functions):
            raise ValueError(f"All frames of a .bp series need the fields {list(self._functions)}.")
        for name, f in self._functions.items():
            values, nodes = picture.point_data[name], f.function_space.dofmap.list
            f.x.array.reshape(-1, values.shape[1])[nodes] = values[self._rows]
        self._writer.write(t)
        self.times.append(t)

    def _open(self, picture: Picture) -> None:
        start, gdim = first_index(self._comm, len(picture.points)), picture.points.shape[1]
        domain = ufl.Mesh(
            basix.ufl.element("Lagrange", picture.cell, picture.degree, shape=(gdim,))
        )

        def stay(comm: MPI.Intracomm, *_: object) -> object:
            ranks = np.full((len(picture.pieces), 1), comm.rank, dtype=np.int32)
            return dolfinx.graph.adjacencylist(ranks)._cpp_object

        mesh = dolfinx.mesh.create_mesh(
            self._comm, picture.pieces + start, domain, picture.points, partitioner=stay
        )
        self._rows = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]] - start
        for name, values in picture.point_data.items():
            shape = {1: (), 3: (3,), 9: (3, 3)}[values.shape[1]]
            space = fem.functionspace(mesh, ("Lagrange", picture.degree, shape))
            self._functions[name] = fem.Function(space, name=name)
        functions = list(self._functions.values())
        self._writer = dolfinx.io.VTXWriter(self._comm, self._path, functions, engine="BP4")

"""Boxes and their faces, for the tests of supports."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_ssnplast as ssn

E, NU, Y = 210e3, 0.3, 355.0
ELASTIC = ssn.Material.elastic(E=E, nu=NU)
STEEL = ssn.Material.from_uniaxial(E=E, nu=NU, yield_stress=Y, kinematic_modulus=2e3)
PERFECT = ssn.Material.from_uniaxial(E=E, nu=NU, yield_stress=Y)


class Block:
    """The box from 0 to `size`. Its faces keep their names when `warp` moves its nodes."""

    def __init__(self, size, counts, degree=2, cell=None, warp=None, comm=MPI.COMM_WORLD):
        dim = self.dim = len(size)
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        cell = mesh.CellType[cell or ("quadrilateral" if dim == 2 else "hexahedron")]
        self.mesh = create(comm, [np.zeros(dim), size], counts, cell)
        self.faces = {
            "xyz"[k] + str(end): mesh.locate_entities_boundary(
                self.mesh, dim - 1, lambda x, k=k, end=end: np.isclose(x[k], end * size[k])
            )
            for k in range(dim)
            for end in (0, 1)
        }
        if warp:
            self.mesh.geometry.x[:, :dim] = warp(self.mesh.geometry.x[:, :dim])
        self.V = fem.functionspace(self.mesh, ("Lagrange", degree, (dim,)))
        self.v = ufl.TestFunction(self.V)
        self.model = "plane_strain" if dim == 2 else "3d"

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, dtype=float))

    def ds(self, face):
        tags = mesh.meshtags(self.mesh, self.dim - 1, np.sort(self.faces[face]), 1)
        return ufl.Measure("ds", self.mesh, subdomain_data=tags)(1)

    def hold(self, face, axis=None, value=None):
        V = self.V if axis is None else self.V.sub(axis)
        if value is None:
            value = self.constant(np.zeros(self.dim) if axis is None else 0.0)
        dofs = fem.locate_dofs_topological(V, self.dim - 1, self.faces[face])
        return fem.dirichletbc(value, dofs, V)

    def problem(self, material, L, bcs, **options):
        return ssn.PlasticityProblem(self.V, material, L, bcs, **{"model": self.model, **options})

    def nodal(self, function):
        """The coordinates and values of a Function's nodes, from all ranks."""
        V = function.function_space
        count = V.dofmap.index_map.size_local
        x = V.tabulate_dof_coordinates()[:count, : self.dim]
        values = function.x.array.reshape(-1, V.dofmap.index_map_bs)[:count]
        both = np.vstack(self.mesh.comm.allgather(np.c_[x, values]))
        both = both[np.lexsort(both[:, : self.dim].round(9).T)]
        return both[:, : self.dim], both[:, self.dim :]

"""The memory of adaptivity on a rank: time_forest.py CELL MAX_DOFS.

A square or cube is clamped below and sheared above, and refined in h.
"""

import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from cases import peak_memory, print_result
from dolfinx import fem, mesh

import dolfinx_ssnplast as ssn

comm, cell, most = MPI.COMM_WORLD, mesh.to_type(sys.argv[1]), int(sys.argv[2])
dim = mesh.cell_dim(cell)
domain = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(comm, *[4] * dim, cell)
V = fem.functionspace(domain, ("Lagrange", 2, (dim,)))
base = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
material = ssn.Material(lmbda=1000.0, mu=1000.0, hardening=500.0, yield_radius=5.0)
load = 5 * ufl.SpatialCoordinate(domain)[1] * ufl.TestFunction(V)[0] * ufl.dx
bcs = [fem.dirichletbc(np.zeros(dim), base, V)]
problem = ssn.PlasticityProblem(V, material, load, bcs, model=f"{dim}d")

before, start = peak_memory(), time.perf_counter()
for level in ssn.adapt(problem, strategy="h", fraction=0.95, max_dofs=most, verbose=False):
    result = {"unknowns": level.dofs, "energy": level.energy, "estimate": level.estimate}
memory = comm.allreduce(peak_memory() - before, MPI.MAX)
if comm.rank == 0:
    print_result(seconds=time.perf_counter() - start, memory=memory, **result)

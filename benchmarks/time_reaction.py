"""Time a reaction on ever finer meshes: time_reaction.py PART DEGREE ROUTE MOST_DOFS [SCALE].

PART is "plate" or "bracket". ROUTE is "adapt", or the factor by which the number of cells grows
from one uniform mesh to the next. Those are Gmsh's, and making them is not timed. SCALE is a
factor on the size of the first cells.
"""

import dataclasses
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from cases import ISOTROPIC_MODULUS, NU, YIELD_STRESS, E, print_result
from dolfinx import fem, io

import dolfinx_ssnplast as ssn

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
from parts import PARTS, gmsh, plate, plate_supports

name, degree, route, most = sys.argv[1], int(sys.argv[2]), sys.argv[3], int(sys.argv[4])
comm, dim = MPI.COMM_WORLD, 2 if name == "plate" else 3
steel = ssn.Material.from_uniaxial(E, NU, YIELD_STRESS, isotropic_modulus=ISOTROPIC_MODULUS)
warnings.simplefilter("ignore", UserWarning)


def posed(scale: float) -> tuple[fem.FunctionSpace, list[fem.DirichletBC]]:
    """On the first mesh, with all its lengths times a scale. The last condition is the grip."""
    part = dataclasses.replace(PARTS["bracket"], size=10.0)
    gmsh.initialize()
    gmsh.option.setNumber("Mesh.MeshSizeFactor", scale)
    if comm.rank == 0:
        plate(10.0) if name == "plate" else part.generate()
    data = io.gmsh.model_to_mesh(gmsh.model, comm, rank=0, gdim=dim)
    gmsh.finalize()
    if name == "plate":
        motion, bcs = plate_supports(V := fem.functionspace(data.mesh, ("Lagrange", degree, (2,))))
    else:
        V, motion, bcs = dataclasses.replace(part, order=degree).supports(data)
    motion.value = 0.3 if name == "plate" else part.travel
    return V, bcs


def levels() -> Iterator[tuple[float, int, float]]:
    """The seconds that each took, its unknowns and its force."""
    scale = float((*sys.argv[5:], 1)[0])
    while True:
        V, bcs = posed(scale)
        if (count := dim * V.dofmap.index_map.size_global) > most:
            return
        comm.barrier()
        start = time.perf_counter()
        problem = ssn.PlasticityProblem(
            V, steel, bcs=bcs, model="plane_stress" if dim == 2 else None
        )
        if route == "adapt":
            for level in ssn.adapt(problem, max_dofs=most, verbose=False):
                yield (
                    -start + (start := time.perf_counter()),
                    level.dofs,
                    level.reaction(bcs[-1])[-1],
                )
            return
        problem.solve()
        force = problem.reaction(bcs[-1])[-1]
        yield time.perf_counter() - start, count, force
        scale /= float(route) ** (1 / dim)


rows = list(levels())
if comm.rank == 0:
    print_result(levels=rows)

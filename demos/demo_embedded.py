"""A 3D solve inside an ordinary DOLFINx script: a steel bar is bent past yield and released."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_ssnplast as ssn

# The mesh, the space, the support and the load are DOLFINx's own. Units are N and mm.
comm = MPI.COMM_WORLD
bar = mesh.create_box(comm, [[0, 0, 0], [100, 10, 10]], [12, 2, 3], mesh.CellType.hexahedron)
V = fem.functionspace(bar, ("Lagrange", 2, (3,)))
wall = mesh.locate_entities_boundary(bar, 2, lambda x: np.isclose(x[0], 0))
clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, wall), V)
weight = fem.Constant(bar, np.zeros(3))
L = ufl.dot(weight, ufl.TestFunction(V)) * ufl.dx

steel = ssn.Material.from_uniaxial(E=210e3, nu=0.3, yield_stress=355.0, kinematic_modulus=2e3)
problem = ssn.PlasticityProblem(V, steel, L, bcs=[clamp])

# The results are Functions and UFL expressions, so they go into forms like any other.
mean_stress = fem.form(problem.von_mises / 1e4 * ufl.dx(degree=4))

for force in (2000.0, 0.0):
    weight.value[2] = -force / 1e4
    report = problem.solve()
    tip = problem.evaluate("displacement", [[100, 5, 5]])[0, 2]
    reaction = problem.reaction(clamp)[2]
    stress = comm.allreduce(fem.assemble_scalar(mean_stress))
    if comm.rank == 0:
        print(
            f"load {force:6.0f} N: {report.iterations} iterations, tip {tip:7.3f} mm, "
            f"reaction {reaction:6.0f} N, mean von Mises stress {stress:5.1f} MPa"
        )

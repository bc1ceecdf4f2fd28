"""Time a ball pressed into a unit cube, with the constants of deal.II's step-42.

Usage: time_contact.py ROUTE CELLS DEGREE. The route "prescribed" has no contact: it moves the nodes
that the ball overlaps onto it. Routes of the plain peer use a penalty at the nodes.
"""

import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from cases import peak_memory, print_result
from dolfinx import fem, mesh
from plain import Metal, RadialReturn

import dolfinx_ssnplast as ssn

E, NU, YIELD_RADIUS, GAMMA = 200e3, 0.3, 400.0, 0.01
MU, LMBDA = E / (2 + 2 * NU), E * NU / (1 + NU) / (1 - 2 * NU)
HARDENING = 2 * MU * GAMMA / (1 - GAMMA)
CENTRE, RADIUS = np.array([0.5, 0.5, 1.59]), 0.6
PENALTY = 100.0
"""In units of E over the distance of the nodes. It costs the force less than 0.1 %."""


def distance(x: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
    return ufl.sqrt(sum((x[k] - CENTRE[k]) ** 2 for k in range(3))) - RADIUS


def height(x: np.ndarray) -> np.ndarray:
    return CENTRE[2] - np.sqrt((RADIUS**2 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2).clip(0))


def run(route: str, n: int, degree: int) -> dict[str, float]:
    comm = MPI.COMM_WORLD
    cube = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
    V = fem.functionspace(cube, ("Lagrange", degree, (3,)))
    top, bottom = (
        mesh.locate_entities_boundary(cube, 2, lambda x, z=z: np.isclose(x[2], z)) for z in (1, 0)
    )
    sides = mesh.locate_entities_boundary(
        cube, 2, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(0)
    )
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(k), 2, facets), V.sub(k))
        for k, facets in enumerate((np.union1d(sides, bottom), np.union1d(sides, bottom), bottom))
    ]
    if route == "prescribed":
        Z = V.sub(2).collapse()[0]
        sunk = fem.Function(Z)
        sunk.interpolate(lambda x: height(x) - 1)
        dofs = fem.locate_dofs_geometrical((V.sub(2), Z), lambda x: x[2] > height(x))
        bcs.append(fem.dirichletbc(sunk, dofs, V.sub(2)))

    def penalty(u: fem.Function) -> ufl.Form:
        x, tags = ufl.SpatialCoordinate(cube), mesh.meshtags(cube, 2, np.sort(top), 1)
        gap = distance(x) + ufl.dot(ufl.grad(distance(x)), u)
        rule = {"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1}
        stiffness = fem.Constant(cube, PENALTY * E * n * degree)
        return (
            stiffness
            / 2
            * ufl.min_value(gap, 0) ** 2
            * ufl.ds(1, subdomain_data=tags, metadata=rule)
        )

    comm.barrier()
    start = time.perf_counter()
    if route in ("ssnplast", "prescribed"):
        ball = [ssn.Obstacle(top, distance)] * (route == "ssnplast")
        problem = ssn.PlasticityProblem(
            V, ssn.Material(LMBDA, MU, HARDENING, YIELD_RADIUS), None, bcs + ball
        )
        report = problem.solve()
        newton, krylov = report.iterations, int(np.sum(report.krylov_iterations))
    else:
        metal = Metal(3, LMBDA, MU, YIELD_RADIUS, HARDENING)
        problem = RadialReturn(metal, V, None, bcs, route, has_history=False, penalty=penalty)
        problem.solve()
        newton, krylov = problem.newton_iterations, problem.krylov_iterations
    seconds = comm.allreduce(time.perf_counter() - start, MPI.MAX)
    return {
        "seconds": seconds,
        "unknowns": 3 * V.dofmap.index_map.size_global,
        "force": float(np.ravel(problem.reaction(bcs[2]))[-1]),
        "newton": newton,
        "krylov": krylov,
        "memory": comm.allreduce(peak_memory()),
    }


if __name__ == "__main__":
    route, n, degree = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    run(route, 4, degree)  # Fills the JIT cache.
    result = run(route, n, degree)
    if MPI.COMM_WORLD.rank == 0:
        print_result(**result)

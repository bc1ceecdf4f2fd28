"""Another member of the paper's class: an elastic block on a rigid base, with Tresca friction.

The top of the block is pushed down and sideways. On the base, b is the slip and c the force per
area with which the block drags on it: |c| <= g, and c = g b / |b| where it slips. All other
displacements are a. The stiffness couples neighbouring points of the base, so C is not block
diagonal.
"""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from common import command_line, panels, save, say
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_ssnplast import newton

COMM = MPI.COMM_WORLD
LMBDA, MU, FRICTION_BOUND = 1500.0, 1000.0, 4.0


def tresca(rho: float) -> Callable:
    """S = c - (c + rho b projected onto the ball of radius g)."""

    def law(b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        v, identity = c + rho * b, np.eye(b.shape[1])
        length = np.maximum(np.linalg.norm(v, axis=1), FRICTION_BOUND)[:, None]
        ratio, normal = FRICTION_BOUND / length, v / length * (length > FRICTION_BOUND)
        slope = ratio[:, :, None] * (identity - normal[:, :, None] * normal[:, None, :])
        return c - ratio * v, -rho * slope, identity - slope

    return law


def block(dim: int, n: int) -> mesh.Mesh:
    create, cell = (
        (mesh.create_rectangle, "quadrilateral") if dim == 2 else (mesh.create_box, "hexahedron")
    )
    corners = [[-1] * (dim - 1) + [0], [1] * (dim - 1) + [0.5]]
    return create(COMM, corners, [4 * n] * (dim - 1) + [n], mesh.to_type(cell))


def assemble(domain: mesh.Mesh) -> tuple[PETSc.Mat, PETSc.Vec, np.ndarray, np.ndarray, np.ndarray]:
    """K and f with the supports in them; the base's unknowns (points, L), areas and positions."""
    dim, last = domain.geometry.dim, domain.geometry.dim - 1
    V = fem.functionspace(domain, ("Lagrange", 1, (dim,)))
    base, top = (
        mesh.locate_entities_boundary(domain, last, lambda x, z=z: np.isclose(x[last], z))
        for z in (0, 0.5)
    )
    moved = np.array([0.0008] + [0.0] * (dim - 2) + [-0.005])
    bcs = [
        fem.dirichletbc(moved, fem.locate_dofs_topological(V, last, top), V),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(last), last, base), V.sub(last)),
    ]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = LMBDA * ufl.div(u) * ufl.Identity(dim) + 2 * MU * ufl.sym(ufl.grad(u))
    a = fem.form(ufl.inner(stress, ufl.grad(v)) * ufl.dx)
    K = dolfinx.fem.petsc.assemble_matrix(a, bcs)
    K.assemble()
    ds = ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, last, base, 1))
    f, area = (
        dolfinx.fem.petsc.create_vector(V),
        dolfinx.fem.petsc.assemble_vector(fem.form(v[0] * ds)),
    )
    dolfinx.fem.petsc.apply_lifting(f, [a], [bcs])
    for vector in (f, area):
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(f, bcs)
    load = K.createVecLeft()
    f.copy(load)
    nodes = np.flatnonzero(area.array[::dim] > 1e-12)
    return (
        K,
        load,
        dim * nodes[:, None] + np.arange(last),
        area.array[dim * nodes],
        V.tabulate_dof_coordinates()[nodes],
    )


def by_newton(
    K: PETSc.Mat, f: PETSc.Vec, slips: np.ndarray, area: np.ndarray, rho: float
) -> newton.Solution:
    others, start = np.setdiff1d(np.arange(f.local_size), slips), K.getOwnershipRange()[0]
    a, b = (
        PETSc.IS().createGeneral((start + i.ravel()).astype(PETSc.IntType), COMM)
        for i in (others, slips)
    )
    A, B, C = K.createSubMatrix(a, a), K.createSubMatrix(a, b), K.createSubMatrix(b, b)
    D, l = C.createVecLeft(), A.createVecLeft()
    D.array[:], l.array[:] = area.repeat(slips.shape[1]), -f.array[others]
    solver = newton.Solver(newton.System(A, B, C, D, l, block_size=slips.shape[1]), tresca(rho))
    solution = solver.solve()
    say("  Residuals: " + " ".join(f"{r:.0e}" for r in solution.report.residuals))
    say(f"  {solver.diagnose(solution)}")
    return solution


def by_splitting(
    K: PETSc.Mat, f: PETSc.Vec, slips: np.ndarray, area: np.ndarray, penalty: float
) -> np.ndarray:
    """The slip that minimizes 1/2 u.K u - f.u + sum of area g |slip|, by the ADMM."""
    springs, u, penalized = K.createVecLeft(), K.createVecLeft(), K.copy()
    springs.array[slips] = penalty * area[:, None]
    penalized.setDiagonal(springs, addv=True)
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(penalized)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    slip, dual = np.zeros((2, *slips.shape))
    for _ in range(5000):
        rhs = f.copy()
        rhs.array[slips] += springs.array[slips] * (slip - dual)
        ksp.solve(rhs, u)
        trial = u.array[slips] + dual
        length = np.linalg.norm(trial, axis=1, keepdims=True).clip(FRICTION_BOUND / penalty)
        new = trial * (1 - FRICTION_BOUND / penalty / length)
        change = np.sum((new - slip) ** 2 + (trial - new - dual) ** 2)
        slip, dual = new, trial - new
        if COMM.allreduce(change) < 1e-20 * COMM.allreduce(np.sum(slip**2)):
            break
    return slip


def main() -> None:
    args = command_line(__doc__).parse_args()
    figure, (left, right) = panels(2, 5.4, 4.4)
    for dim, n in ((2, 4), (3, 2)) if args.small else ((2, 32), (3, 8)):
        say(f"{dim}D, L = {dim - 1}")
        domain = block(dim, n)
        K, f, slips, area, x = assemble(domain)
        solution = by_newton(K, f, slips, area, rho=MU)
        mine = x, solution.b, solution.c, by_splitting(K, f, slips, area, penalty=2 * MU * n)
        x, b, c, check = (np.concatenate(COMM.allgather(values)) for values in mine)
        difference = np.abs(b - check).max() / np.abs(b).max()
        say(f"  The slip differs from that of the ADMM by {difference:.0e}.")
        if not difference < 1e-7:
            raise SystemExit("The two methods disagree.")

        is_slipping = np.linalg.norm(b, axis=1) > 1e-9 * np.abs(b).max()
        for name, zone, colour in (("stick", ~is_slipping, "C0"), ("slip", is_slipping, "C1")):
            if dim == 2:
                left.plot(x[zone, 0], c[zone, 0] / FRICTION_BOUND, ".", color=colour, label=name)
            else:
                right.plot(*x[zone, :2].T, "s", color=colour, markersize=50 / n, alpha=0.5)
    right.quiver(*x[is_slipping, :2].T, *b[is_slipping].T, width=0.003)
    left.set(xlabel="x", ylabel="friction force / bound", title="2D")
    right.set(xlabel="x", ylabel="y", aspect="equal", title="3D: the base, with the slip as arrows")
    left.legend()
    save(figure, args.output / "friction.png")


if __name__ == "__main__":
    main()

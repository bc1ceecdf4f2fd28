"""The peer in plain DOLFINx: radial return at the Gauss points, with the consistent tangent.

It solves the same discrete problem as the package, and takes every saving that is open to it. The
elastic matrix is assembled once, kernels are compiled for this processor, MUMPS uses Cholesky and
keeps its analysis, and GAMG has the rigid-body modes, keeps its aggregates and solves inexactly.
GAMG comes with its own Chebyshev smoother, and with SOR, which is the faster on some cases.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from cases import MU, RTOL, YIELD_RADIUS, Case
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-g0"], "timeout": 600}
GAMG = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_esteig_ksp_type": "cg",
}
SOR = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}
ROUTES = {
    "mumps": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "gamg": GAMG,
    "gamg-sor": GAMG | SOR,
}


class RadialReturn:
    """Newton's method on the displacement, with a backtracking line search."""

    def __init__(
        self, case: Case, V: fem.FunctionSpace, L: ufl.Form, bc: fem.DirichletBC, route: str
    ) -> None:
        mesh, dim = V.mesh, case.tensor_dim
        self.u, self.bc = fem.Function(V), bc
        self.newton_iterations = self.krylov_iterations = 0
        trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
        lmbda, k = (fem.Constant(mesh, float(x)) for x in (case.lmbda, 2 * MU + case.hardening))

        def strain(v: ufl.Argument) -> ufl.Form:
            eps, axes = ufl.sym(ufl.grad(v)), range(dim)
            return ufl.as_matrix(
                [[eps[i, j] if max(i, j) < case.dim else 0 for j in axes] for i in axes]
            )

        gauss = 2 * case.degree - 1
        element = basix.ufl.quadrature_element(mesh.basix_cell(), (dim, dim), degree=gauss)
        self.p = fem.Function(fem.functionspace(mesh, element))
        old_p = self.p if case.steps > 1 else ufl.zero(dim, dim)
        eta = 2 * MU * ufl.dev(strain(self.u)) - k * old_p
        # The margin makes the first iterate of a step elastic, as unloading needs.
        size = ufl.max_value(ufl.sqrt(ufl.inner(eta, eta)), YIELD_RADIUS)
        is_plastic = ufl.conditional(ufl.gt(size, YIELD_RADIUS * (1 + 1e-12)), 1.0, 0.0)
        ratio, normal = YIELD_RADIUS / size, eta / size
        p = (1 - ratio) / k * eta + old_p
        softening = (1 - ratio) * ufl.inner(ufl.dev(strain(trial)), strain(test))
        softening += ratio * ufl.inner(normal, strain(trial)) * ufl.inner(normal, strain(test))
        elastic = lmbda * ufl.div(trial) * ufl.div(test)
        elastic += 2 * MU * ufl.inner(strain(trial), strain(test))

        dx = ufl.dx(degree=gauss)
        self.A = petsc.assemble_matrix(
            fem.form(elastic * ufl.dx(degree=2 * case.degree), jit_options=JIT), [bc]
        )
        self.A.assemble()
        self.relief = fem.form(2 * MU * ufl.inner(p, strain(test)) * dx + L, jit_options=JIT)
        self.softening = fem.form(-is_plastic * 4 * MU**2 / k * softening * dx, jit_options=JIT)
        if case.steps > 1:
            self.new_p = fem.Expression(p, element.custom_quadrature()[0], jit_options=JIT)
        self.roughest = 0.1 if case.hardening >= 0.1 * MU else 0.01
        self.has_history = case.steps > 1
        self.K = self.A.copy()
        if route != "mumps":
            self.K.setNearNullSpace(rigid_modes(V))
        self.ksp = PETSc.KSP().create(mesh.comm)
        self.ksp.setOptionsPrefix("plain_")
        for key, value in ROUTES[route].items():
            PETSc.Options("plain_")[key] = value
        self.ksp.setFromOptions()
        self.ksp.setOperators(self.K)

    def residual(self) -> PETSc.Vec:
        self.u.x.scatter_forward()
        r = petsc.assemble_vector(self.relief)
        r.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(r, [self.bc])
        r.axpy(-1.0, self.A @ self.u.x.petsc_vec)
        return r

    def solve(self) -> None:
        u, r = self.u.x.petsc_vec, self.residual()
        step, norms = r.duplicate(), [r.norm()]
        while norms[-1] > RTOL * norms[0]:
            if len(norms) > 100:
                raise RuntimeError("The radial return does not converge.")
            self.A.copy(self.K, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            if len(norms) > 1:
                petsc.assemble_matrix(self.K, self.softening, bcs=[self.bc], diag=1.0)
                self.K.assemble()
            self.K.setOption(PETSc.Mat.Option.SPD, True)
            forcing = (
                min(self.roughest, 0.9 * (norms[-1] / norms[-2]) ** 2)
                if len(norms) > 1
                else self.roughest
            )
            self.ksp.setTolerances(rtol=max(forcing, 0.3 * RTOL * norms[0] / norms[-1]))
            self.ksp.solve(r, step)
            petsc.set_bc(step, [self.bc])
            r = self.search(u, step, r.dot(step))
            norms.append(r.norm())
            self.newton_iterations += 1
            self.krylov_iterations += self.ksp.getIterationNumber()
        if self.has_history:
            cells = np.arange(len(self.p.function_space.dofmap.list), dtype=np.int32)
            self.p.x.array[:] = self.new_p.eval(self.u.function_space.mesh, cells).ravel()

    def search(self, u: PETSc.Vec, step: PETSc.Vec, slope: float) -> PETSc.Vec:
        """Move along a step, less far if the convex energy has clearly begun to rise again."""
        length = 1.0
        u.axpy(length, step)
        while (r := self.residual()).dot(step) < -0.5 * slope and length > 1e-3:
            length /= 2
            u.axpy(-length, step)
        return r


def rigid_modes(V: fem.FunctionSpace) -> PETSc.NullSpace:
    dim, x = V.mesh.geometry.dim, V.tabulate_dof_coordinates()
    pairs = [(i, j) for i in range(dim) for j in range(i + 1)]
    modes = [la.vector(V.dofmap.index_map, dim) for _ in pairs]
    for mode, (i, j) in zip(modes, pairs, strict=True):
        values = mode.array.reshape(-1, dim)
        values[:, i], values[:, j] = (1.0, 1.0) if i == j else (x[:, j], -x[:, i])
    la.orthonormalize(modes)
    return PETSc.NullSpace().create(
        vectors=[m.petsc_vec.copy() for m in modes], comm=MPI.COMM_WORLD
    )

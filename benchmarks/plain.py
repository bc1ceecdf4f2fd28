"""The peer in plain DOLFINx: radial return at the Gauss points, with the consistent tangent.

It solves the same discrete problem as the package, and takes every saving that is open to it. The
elastic matrix is assembled once, kernels are compiled for this processor, a step starts from the
extrapolated one before it, MUMPS uses Cholesky and keeps its analysis, and GAMG has the rigid-body
modes, keeps its aggregates and solves inexactly. GAMG comes with its own Chebyshev smoother, and
with SOR, which is the faster on some cases.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from cases import RTOL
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


@dataclass(frozen=True)
class Metal:
    """The paper's constants, for tensors of size `dim`."""

    dim: int
    lmbda: float
    mu: float
    radius: float
    kinematic: float = 0.0
    isotropic: float = 0.0


class RadialReturn:
    """Newton's method on the displacement, with a backtracking line search.

    Args:
        metal: The material.
        V: The space.
        L: The load, if there is one.
        bcs: The supports.
        route: One of `ROUTES`.
        has_history: Whether there is more than one step.
        forcing: The tolerance of CG. By default it follows Newton's progress.
        penalty: Maps the displacement to a convex energy that is added, as for contact.
    """

    def __init__(
        self,
        metal: Metal,
        V: fem.FunctionSpace,
        L: ufl.Form | None,
        bcs: list[fem.DirichletBC],
        route: str,
        has_history: bool,
        forcing: float | None = None,
        penalty: Callable[[fem.Function], ufl.Form] | None = None,
    ) -> None:
        mesh, dim, degree = V.mesh, metal.dim, V.element.basix_element.degree
        self.u, self.bcs, self.has_history, self.forcing = (
            fem.Function(V),
            bcs,
            has_history,
            forcing,
        )
        self.newton_iterations = self.krylov_iterations = 0
        trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
        lmbda, mu, radius, H, K = (
            fem.Constant(mesh, float(x))
            for x in (metal.lmbda, metal.mu, metal.radius, metal.kinematic, metal.isotropic)
        )

        def strain(v: ufl.Argument) -> ufl.Form:
            eps, axes = ufl.sym(ufl.grad(v)), range(dim)
            return ufl.as_matrix(
                [[eps[i, j] if max(i, j) < len(v) else 0 for j in axes] for i in axes]
            )

        is_simplex = mesh.ufl_cell().is_simplex
        gauss, full = (max(2 * degree - 2, 1),) * 2 if is_simplex else (2 * degree - 1, 2 * degree)
        # The plastic strain, and then the length of its path.
        element = basix.ufl.quadrature_element(mesh.basix_cell(), (dim * dim + 1,), degree=gauss)
        self.state = fem.Function(fem.functionspace(mesh, element))
        old = self.state if has_history else ufl.zero(dim * dim + 1)
        old_p = ufl.as_matrix([[old[dim * i + j] for j in range(dim)] for i in range(dim)])
        eta, limit = (
            2 * mu * ufl.dev(strain(self.u)) - (2 * mu + H) * old_p,
            radius + K * old[dim * dim],
        )
        size, k = ufl.max_value(ufl.sqrt(ufl.inner(eta, eta)), limit), 2 * mu + H + K
        is_plastic = ufl.conditional(ufl.gt(size, limit * (1 + 1e-12)), 1.0, 0.0)
        ratio, normal = limit / size, eta / size
        p = (1 - ratio) / k * eta + old_p
        softening = (1 - ratio) * ufl.inner(ufl.dev(strain(trial)), strain(test))
        softening += ratio * ufl.inner(normal, strain(trial)) * ufl.inner(normal, strain(test))
        elastic = lmbda * ufl.div(trial) * ufl.div(test)
        elastic += 2 * mu * ufl.inner(strain(trial), strain(test))

        dx = ufl.dx(degree=gauss)
        self.elastic_form = elastic * ufl.dx(degree=full)
        self.elastic = fem.form(self.elastic_form, jit_options=JIT)
        self.A = petsc.assemble_matrix(self.elastic, bcs)
        self.A.assemble()
        self.load = None if L is None else fem.form(L, jit_options=JIT)
        relief = 2 * mu * ufl.inner(p, strain(test)) * dx
        softening = -is_plastic * 4 * mu**2 / k * softening * dx
        if penalty:
            push = ufl.derivative(penalty(self.u), self.u, test)
            relief, softening = relief - push, softening + ufl.derivative(push, self.u, trial)
        self.relief, self.softening = (fem.form(f, jit_options=JIT) for f in (relief, softening))
        if has_history:
            new = [p[i, j] for i in range(dim) for j in range(dim)] + [
                old[dim * dim] + (size - limit) / k
            ]
            points = element.custom_quadrature()[0]
            self.new_state = fem.Expression(ufl.as_vector(new), points, jit_options=JIT)
        self.roughest = 0.1 if metal.kinematic >= 0.1 * metal.mu else 0.01
        self.external = self.u.x.petsc_vec.duplicate()
        self.last: tuple[PETSc.Vec, PETSc.Vec] | None = None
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
        r.axpy(1.0, self.external)
        r.axpy(-1.0, self.A @ self.u.x.petsc_vec)
        petsc.set_bc(r, self.bcs, alpha=0.0)
        return r

    def pose(self) -> tuple[PETSc.Vec, PETSc.Vec, float, bool]:
        """Move the loads and the supports.

        Returns:
            The change of the load, the residual to start from, the norm that the tolerance refers
            to, and whether the start is elastic.
        """
        u, before = self.u.x.petsc_vec, self.external
        self.external = petsc.assemble_vector(self.load) if self.load else u.duplicate()
        petsc.apply_lifting(self.external, [self.elastic], [self.bcs])
        self.external.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(self.external, self.bcs, alpha=0.0)
        change = self.external - before
        share = self.last[0].dot(change) / self.last[0].norm() ** 2 if self.last else 0.0
        if share > 0:
            u.axpy(share, self.last[1])
        petsc.set_bc(u, self.bcs)
        if not change.norm():  # Only the penalty drives the step.
            return change, (r := self.residual()), r.norm(), False
        return change, self.residual() if share > 0 else change.copy(), change.norm(), share <= 0

    def solve(self) -> None:
        u = self.u.x.petsc_vec
        start = u.copy()
        change, r, scale, is_elastic = self.pose()
        step, norms = r.duplicate(), [r.norm()]
        while norms[-1] > RTOL * scale:
            if len(norms) > 100:
                raise RuntimeError("The radial return does not converge.")
            self.A.copy(self.K, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            if not is_elastic:
                petsc.assemble_matrix(self.K, self.softening, bcs=self.bcs, diag=1.0)
                self.K.assemble()
            self.K.setOption(PETSc.Mat.Option.SPD, True)
            progress = 0.9 * (norms[-1] / norms[-2]) ** 2 if len(norms) > 1 else 1.0
            forcing = self.forcing or min(self.roughest, progress)
            self.ksp.setTolerances(rtol=max(forcing, 0.3 * RTOL * scale / norms[-1]))
            self.ksp.solve(r, step)
            petsc.set_bc(step, self.bcs, alpha=0.0)
            r, is_elastic = self.search(u, step, np.inf if is_elastic else r.dot(step)), False
            norms.append(r.norm())
            self.newton_iterations += 1
            self.krylov_iterations += self.ksp.getIterationNumber()
        self.last = change, u - start
        if self.has_history:
            cells = np.arange(len(self.state.function_space.dofmap.list), dtype=np.int32)
            self.state.x.array[:] = self.new_state.eval(self.u.function_space.mesh, cells).ravel()

    def reaction(self, bc: fem.DirichletBC) -> float:
        """The sum of the forces on the unknowns of a condition."""
        forces = fem.assemble_vector(fem.form(ufl.action(self.elastic_form, self.u)))
        forces.array[:] -= fem.assemble_vector(self.relief).array
        forces.scatter_reverse(la.InsertMode.add)
        dofs, owned = bc.dof_indices()
        return self.u.function_space.mesh.comm.allreduce(forces.array[dofs[:owned]].sum())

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

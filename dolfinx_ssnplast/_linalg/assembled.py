"""Solving with an assembled matrix, in the way that PETSc's options ask for."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._runtime.arrays import Array
from .options import Options, Symmetry
from .petsc import LinearSolveError, as_vec, factorize_with, set_up, stopping_reason


def wants_matrix(options: Options) -> bool:
    """Whether the user has a say in the preconditioner, and so needs an assembled matrix."""
    given = options.given()
    return given.get("ksp_type") == "preonly" or any(
        key.startswith(("pc_", "mg_", "mat_", "sub_")) for key in given
    )


class AssembledSolver:
    """Solves with sparse matrices, as the options say.

    Without a `pc_type` among them, it factorizes, or uses GAMG if `is_small` is false.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        options: Options,
        symmetry: Symmetry = Symmetry.NONE,
        is_small: bool = True,
    ) -> None:
        self._comm = comm
        given = options.given()
        self._adjusts_tolerance = "ksp_rtol" not in given
        self._ksp = ksp = PETSc.KSP().create(comm)
        wants_direct = is_small or given.get("ksp_type") == "preonly"
        wants_direct |= any(key.startswith(("pc_factor_", "mat_mumps_")) for key in given)
        kind = given.get("pc_type", "lu" if wants_direct else "gamg")
        if kind in ("lu", "cholesky"):
            ksp.setType("preonly")
            factorize_with(ksp.getPC(), symmetric=kind == "cholesky")
        else:
            ksp.setType("cg" if symmetry is Symmetry.FULL else "gmres")
            ksp.getPC().setType("gamg")
        ksp.setTolerances(atol=0.0)
        options.configure(ksp)

    def solve(self, matrix: PETSc.Mat, rhs: Array, rtol: float) -> tuple[Array, int]:
        """The solution and the number of iterations."""
        x = np.zeros_like(rhs)
        self._ksp.setOperators(matrix)
        set_up(self._ksp.getPC())
        if self._adjusts_tolerance:
            self._ksp.setTolerances(rtol=rtol)
        self._ksp.solve(as_vec(self._comm, rhs), as_vec(self._comm, x))
        if self._ksp.getConvergedReason() < 0:
            raise LinearSolveError(f"PETSc stopped with {stopping_reason(self._ksp)}")
        return x, self._ksp.getIterationNumber()

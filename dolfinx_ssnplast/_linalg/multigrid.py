"""Multigrid: down in degree without matrices, then algebraic multigrid at degree 1."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._arrays import Array
from .._parallel import global_sum
from .operator import Operator
from .options import Options
from .petsc import Product, Shell, as_vec, factorize_with, set_up
import os, json
TUNE = json.loads(os.environ.get("TUNE", "{}"))

_FACTORIZED_UP_TO = {2: 20_000, 3: 3_000}
"""Unknowns up to which the level of degree 1 is solved exactly, by dimension."""

_ALGEBRAIC = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_esteig_ksp_type": "cg",
    "mg_levels_ksp_max_it": 2,
} | TUNE.get("amg", {})


@dataclass(frozen=True)
class Hierarchy:
    """Nested spaces and the operator on each.

    Attributes:
        operators: From the finest to the coarsest.
        transfers: `transfers[k]` interpolates from level k + 1 to level k.
        sweeps: Smoothing steps on each level but the last.
        modes: The rigid-body modes of the coarsest level, shape (modes, owned unknowns).
    """

    operators: Sequence[Operator]
    transfers: Sequence[PETSc.Mat]
    sweeps: Sequence[int]
    modes: Array


def attach_modes(comm: MPI.Intracomm, matrix: PETSc.Mat, modes: Array) -> None:
    """Tell algebraic multigrid which vectors cost little energy."""
    orthonormal = np.linalg.solve(np.linalg.cholesky(global_sum(comm, modes @ modes.T)), modes)
    vectors = [as_vec(comm, mode.copy()) for mode in orthonormal]
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=comm))


class Multigrid:
    """One V-cycle.

    The smoothers of the upper levels apply the operators as they are, whereas the level of degree
    1 is a matrix from the last `update`. Smoothing bounds are estimated once, so the operators
    must be at their stiffest when the cycle is built.

    Args:
        hierarchy: The levels.
        matrix: The coarsest operator, if it is assembled already. It is left as it is.
    """

    def __init__(self, hierarchy: Hierarchy, matrix: PETSc.Mat | None = None) -> None:
        self._coarsest = hierarchy.operators[-1]
        layout = self._coarsest.layout
        self._assembler = None
        if matrix is None:
            self._assembler = self._coarsest.assembler()
            matrix = self._coarsest.assemble(self._assembler)
        self._modes = hierarchy.modes
        self._bottom = PETSc.PC().create(layout.comm)
        self._options = Options(values=_ALGEBRAIC)
        if layout.global_size <= _FACTORIZED_UP_TO[layout.block]:
            factorize_with(self._bottom, symmetric=True)
        else:
            self._options.configure(self._bottom)
        self._set_up_bottom(matrix)
        pc = self._upper_levels(hierarchy, matrix) if hierarchy.transfers else self._bottom
        self._cycle = Product(pc.apply, *pc.getOperators()[0].createVecs())

    def update(self) -> None:
        """Rebuild the level of degree 1 from its operator as it is now."""
        self._assembler = self._assembler or self._coarsest.assembler()
        self._set_up_bottom(self._coarsest.assemble(self._assembler))

    def __call__(self, r: Array) -> Array:
        return self._cycle(r)

    def _set_up_bottom(self, matrix: PETSc.Mat) -> None:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        attach_modes(self._coarsest.layout.comm, matrix, self._modes)
        self._bottom.setOperators(matrix)
        with self._options.active():
            set_up(self._bottom)

    def _upper_levels(self, hierarchy: Hierarchy, matrix: PETSc.Mat) -> PETSc.PC:
        comm = self._coarsest.layout.comm
        shells = [
            Shell(operator, operator.diagonal).as_mat(comm, operator.layout.size)
            for operator in hierarchy.operators[:-1]
        ]
        pc = PETSc.PC().create(comm)
        pc.setType("mg")
        pc.setOperators(shells[0])
        pc.setMGLevels(len(shells) + 1)
        values: dict[str, object] = {
            "mg_levels_ksp_type": "chebyshev",
            "mg_levels_ksp_chebyshev_kind": "opt_fourth",
            "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.1",
            "mg_levels_esteig_ksp_type": "cg",
            "mg_levels_pc_type": "jacobi",
        } | TUNE.get("mg", {})
        for k, shell in enumerate(shells):
            level = len(shells) - k
            pc.setMGInterpolation(level, hierarchy.transfers[k])
            pc.getMGSmoother(level).setOperators(shell)
            values[f"mg_levels_{level}_ksp_max_it"] = hierarchy.sweeps[k]
        coarse = pc.getMGCoarseSolve()
        coarse.setOperators(matrix)
        coarse.getPC().setType("python")
        coarse.getPC().setPythonContext(Shell(Product(self._bottom.apply, *matrix.createVecs())))
        options = Options(values=values)
        options.configure(pc)
        with options.active():
            pc.setUp()
        return pc

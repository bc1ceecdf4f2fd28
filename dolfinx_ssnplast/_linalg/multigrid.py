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
from .petsc import Action, Product, Shell, as_vec, factorize_with, set_up
import os, json
TUNE = json.loads(os.environ.get("TUNE", "{}"))

_FACTORIZED_UP_TO = {2: TUNE.get("f2",20_000), 3: TUNE.get("f3",3_000)}
"""Unknowns up to which the level of degree 1 is solved exactly, by dimension."""

_ALGEBRAIC = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_esteig_ksp_type": "cg",
    "mg_levels_ksp_type": "richardson",  # Its smoothers are not used, and this one has no set-up.
} | TUNE.get("amg", {})
_ALGEBRAIC_SWEEPS = TUNE.get("asw", 2)
_SMOOTHER = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_chebyshev_kind": "opt_fourth",
    "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.1",
    "mg_levels_esteig_ksp_type": "cg",
    "mg_levels_pc_type": "jacobi",
} | TUNE.get("mg", {})


@dataclass(frozen=True)
class Hierarchy:
    """Nested spaces and the operator on each.

    Attributes:
        operators: From the finest to the coarsest.
        transfers: `transfers[k]` interpolates from level k + 1 to level k.
        sweeps: Smoothing steps on each level.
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

    The levels of the hierarchy apply their operators as they are now, whereas those below them
    are matrices from the last `update`. Smoothing bounds are estimated once, so the operators must
    be at their stiffest when the cycle is built.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._lowest = hierarchy.operators[-1]
        layout = self._lowest.layout
        self._assembler, self._modes = self._lowest.assembler(), hierarchy.modes
        self._algebraic, self._options = PETSc.PC().create(layout.comm), Options(values=_ALGEBRAIC)
        self._is_exact = layout.global_size <= _FACTORIZED_UP_TO[layout.block]
        if self._is_exact:
            factorize_with(self._algebraic, symmetric=True)
        else:
            self._options.configure(self._algebraic)
        self._bottom = Shell(np.copy)
        self.update()

        self._shells = [Shell(A, A.diagonal) for A in hierarchy.operators]
        sizes = (A.layout.size for A in hierarchy.operators)
        levels = [shell.as_mat(layout.comm, n) for shell, n in zip(self._shells, sizes, strict=True)]
        transfers = list(hierarchy.transfers)
        if not self._is_exact:
            matrices, below = self._algebraic_levels()
            levels.append(matrices[1])
            transfers.append(below[0])
        self._cycle = _v_cycle(levels, transfers, hierarchy.sweeps, self._bottom)

    def update(self) -> None:
        """Rebuild the matrices from the lowest operator as it is now."""
        matrix = self._lowest.assemble(self._assembler)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        attach_modes(self._lowest.layout.comm, matrix, self._modes)
        self._algebraic.setOperators(matrix)
        with self._options.active():
            set_up(self._algebraic)
        if self._is_exact:
            self._bottom.action = Product(self._algebraic.apply, *matrix.createVecs())
            return
        # GAMG's own cycle would smooth on the finest level with the matrix, which is slower than
        # the operator and soon out of date. Only its coarser levels are taken.
        matrices, transfers = self._algebraic_levels()
        self._coarsest = Shell(Product(self._algebraic.getMGCoarseSolve().solve, *matrices[-1].createVecs()))
        sweeps = [_ALGEBRAIC_SWEEPS] * len(matrices)
        self._bottom.action = _v_cycle(matrices[1:], transfers[1:], sweeps, self._coarsest)

    def __call__(self, r: Array) -> Array:
        return self._cycle(r)

    def _algebraic_levels(self) -> tuple[list[PETSc.Mat], list[PETSc.Mat]]:
        gamg = self._algebraic
        levels = range(gamg.getMGLevels())[::-1]
        matrices = [gamg.getMGSmoother(level).getOperators()[1] for level in levels]
        return matrices, [gamg.getMGInterpolation(level) for level in levels[:-1]]


def _v_cycle(
    levels: Sequence[PETSc.Mat], transfers: Sequence[PETSc.Mat], sweeps: Sequence[int], last: Shell
) -> Action:
    """Chebyshev smoothing on all levels, from fine to coarse, but the last, which has a solver."""
    if not transfers:
        return lambda r: last.action(r)
    count = len(transfers)
    counts = {f"mg_levels_{count - k}_ksp_max_it": sweeps[k] for k in range(count)}
    options = Options(values=_SMOOTHER | counts)
    pc = PETSc.PC().create(levels[0].getComm())
    pc.setOptionsPrefix(options.prefix)
    pc.setType("mg")
    pc.setOperators(levels[0])
    pc.setMGLevels(count + 1)
    for k, transfer in enumerate(transfers):
        pc.setMGInterpolation(count - k, transfer)
        pc.getMGSmoother(count - k).setOperators(levels[k])
    coarse = pc.getMGCoarseSolve()
    coarse.setOperators(levels[-1])
    last.install(coarse.getPC())
    options.configure(pc)
    with options.active():
        pc.setUp()
    return Product(pc.apply, *levels[0].createVecs())

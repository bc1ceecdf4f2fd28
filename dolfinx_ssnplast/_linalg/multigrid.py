"""Multigrid: down to degree 1 without matrices, then by aggregation, then by GAMG."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._runtime.arrays import Array
from .._runtime.parallel import global_sum
from .aggregation import Aggregation
from .operator import Operator
from .options import Options
from .petsc import Action, Product, Shell, as_vec, set_up

_EXACT_UP_TO = {2: 10_000, 3: 3_000}
"""Unknowns up to which the bottom level is solved exactly, by dimension."""

# Each rank solves a small bottom level for itself. MUMPS would spend more time on its messages.
_EXACT = {
    "pc_type": "redundant",
    "redundant_pc_type": "lu",
    "redundant_pc_factor_zeropivot": 0.0,  # The default is an absolute number, so it has a unit.
    "redundant_pc_factor_mat_ordering_type": "nd",
}
_ALGEBRAIC = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_esteig_ksp_type": "cg",
    "mg_levels_ksp_max_it": 2,
}
_SMOOTHER = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_chebyshev_kind": "opt_fourth",
    "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.1",
    "mg_levels_esteig_ksp_type": "cg",
    "mg_levels_pc_type": "jacobi",
}


@dataclass(frozen=True)
class Hierarchy:
    """Nested spaces and the operator on each.

    Attributes:
        operators: From the finest to the coarsest.
        transfers: `transfers[k]` interpolates from level k + 1 to level k.
        sweeps: Smoothing steps on each level.
        modes: The rigid-body modes of the coarsest level, shape (modes, owned unknowns).
        cache: The folder for compiled code.
    """

    operators: Sequence[Operator]
    transfers: Sequence[PETSc.Mat]
    sweeps: Sequence[int]
    modes: Array
    cache: Path


def attach_modes(comm: MPI.Intracomm, matrix: PETSc.Mat, modes: Array) -> None:
    """Tell algebraic multigrid which vectors cost little energy."""
    orthonormal = np.linalg.solve(np.linalg.cholesky(global_sum(comm, modes @ modes.T)), modes)
    vectors = [as_vec(comm, mode.copy()) for mode in orthonormal]
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=comm))


class Multigrid:
    """One V-cycle.

    The levels of the hierarchy apply their operators as they are now, whereas the one at the bottom
    is a matrix from the last `update`. Smoothing bounds are estimated once, so the operators must
    be at their stiffest when the cycle is built.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        operators, transfers = list(hierarchy.operators), list(hierarchy.transfers)
        lowest, self._modes = operators[-1], hierarchy.modes
        self._comm, most = lowest.layout.comm, _EXACT_UP_TO[lowest.layout.block]
        self._assemble: Callable[[], PETSc.Mat]
        if lowest.layout.global_size <= most:
            self._assemble = functools.partial(lowest.assemble, lowest.assembler())
            operators.pop()
        else:
            aggregation = Aggregation(lowest, hierarchy.modes, hierarchy.cache)
            self._assemble, self._modes = aggregation.assemble, aggregation.modes
            transfers.append(aggregation.transfer)
            most //= 4  # Its factors are denser, and there is less to gain from an exact solve.
        is_small = self._comm.allreduce(self._modes.shape[1]) <= most
        self._options = Options(values=_EXACT if is_small else _ALGEBRAIC)
        self._pc = PETSc.PC().create(self._comm)
        self._options.configure(self._pc)
        self._bottom = Shell(np.copy)
        self.update()
        self._shells = [Shell(A, A.diagonal) for A in operators]
        sizes = (A.layout.size for A in operators)
        levels = [shell.as_mat(self._comm, n) for shell, n in zip(self._shells, sizes, strict=True)]
        levels.append(self._pc.getOperators()[1])
        self.action: Action = _v_cycle(levels, transfers, hierarchy.sweeps, self._bottom)

    def update(self) -> None:
        """Rebuild the bottom level from the lowest operator as it is now."""
        matrix = self._assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        if self._pc.getType() == "gamg":
            attach_modes(self._comm, matrix, self._modes)
        self._pc.setOperators(matrix)
        with self._options.active():
            set_up(self._pc)
        self._bottom.action = Product(self._pc.apply, *matrix.createVecs())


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

"""The Newton step with b and c eliminated block by block.

R = (Y D^-1 C - X)^-1,    G = R Y D^-1,    z = R S - G r2,

(A - B G B^T) da = -r1 - B z,    db = z - G B^T da,    dc = -D^-1 (r2 + B^T da + C db).
"""

import ctypes
import functools
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.linalg import cython_lapack

from .._linalg.blocks import times_blocks
from .._linalg.options import Options, Symmetry
from .._linalg.petsc import LinearSolveError
from .._runtime.arrays import Array
from .._runtime.jit import libraries, pointer, specialized
from .._runtime.parallel import global_sum, shared_errors
from .residual import Evaluation
from .system import Blocks, Response, Unknowns


class CondensedStep:
    """Computes Newton steps with one linear system of the size of a."""

    def __init__(self, blocks: Blocks, options: Options, symmetry: Symmetry) -> None:
        assert blocks.C_blocks is not None
        self._blocks, self._C = blocks, blocks.C_blocks
        self._solve = blocks.condensed_solver(options, symmetry)
        self._condense = Condensation(blocks.comm, self._C, blocks.D, blocks.cache)

    def __call__(self, F: Evaluation, rtol: float, enough: float) -> tuple[Unknowns, int]:
        """The step and its Krylov count.

        Args:
            F: Where to linearize.
            rtol: The factor by which to reduce the linear residual.
            enough: A unit-free linear residual that need not be undercut.
        """
        blocks = self._blocks
        G, z = self._condense(F.law, F.r2)
        rhs = -F.r1 - blocks.times_B(z)
        size = global_sum(blocks.comm, [rhs @ (rhs / blocks.A_diagonal)])[0] ** 0.5
        da, count = np.zeros_like(rhs), 0
        if size > 0:
            da, count = self._solve(G, rhs, max(rtol, min(enough / size, 0.1)))
        Bt_da = blocks.times_Bt(da)
        db = z - times_blocks(G, Bt_da)
        dc = -(F.r2 + Bt_da + times_blocks(self._C, db)) / blocks.D[:, None]
        return Unknowns(da, db, dc), count


class Condensation:
    """Computes G, in the runs of C, and z, in the shape of S. Collective."""

    def __init__(self, comm: MPI.Intracomm, C: Sequence[Array], D: Array, cache: Path) -> None:
        self._comm, self._C, self._D = comm, C, D
        L = sum(run.shape[0] * run.shape[1] for run in C) // max(len(D), 1)
        sources = [_source(L, run.shape[1] // L) for run in C]
        loaded = libraries(comm, sources, cache)
        self._kernels = [loaded[source].condense for source in sources]

    def __call__(self, law: Response, r2: Array) -> tuple[list[Array], Array]:
        G, z, start = [np.zeros(C.shape) for C in self._C], np.empty(r2.shape), 0
        slots = np.full(len(z), -1, dtype=np.int32)
        slots[law.active] = np.arange(len(law.active))
        X, Y = pointer(law.X), pointer(law.Y)
        with shared_errors(self._comm):
            for kernel, C, G_run in zip(self._kernels, self._C, G, strict=True):
                run = slice(start, start + C.shape[0] * C.shape[1] // z.shape[1])
                before = (
                    pointer(C),
                    pointer(self._D[run]),
                    pointer(slots[run]),
                    pointer(law.idle[run]),
                )
                after = map(pointer, (law.S[run], r2[run], G_run, z[run]))
                fault = kernel(ctypes.c_int64(len(C)), *before, X, Y, *after, _lapack())
                if fault == 2:
                    raise MemoryError("The condensation could not allocate its work space.")
                if fault:
                    raise LinearSolveError(
                        "the Jacobian is singular: at some point, Y_i C_i / D_i - X_i has no "
                        "inverse"
                    )
                start = run.stop
        return G, z


@functools.cache
def _source(L: int, points: int) -> str:
    return specialized(Path(__file__), L=L, POINTS=points)


@functools.cache
def _lapack() -> ctypes.Array[ctypes.c_void_p]:
    """The addresses of two routines in SciPy's LAPACK."""
    api, capsule = ctypes.pythonapi, ctypes.py_object
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, capsule)(("PyCapsule_GetName", api))
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, capsule, ctypes.c_char_p)
    address_of = prototype(("PyCapsule_GetPointer", api))
    routines = (cython_lapack.__pyx_capi__[name] for name in ("dgetrf", "dgetri"))
    return (ctypes.c_void_p * 2)(*(address_of(routine, name_of(routine)) for routine in routines))

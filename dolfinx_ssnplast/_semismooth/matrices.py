"""A system given by its matrices."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .._linalg.assembled import AssembledSolver
from .._linalg.options import Options
from .._linalg.petsc import as_mat, block_diagonal, product
from .._runtime.arrays import Array, is_integer
from .._runtime.parallel import anywhere, lasting_comm, shared_errors
from .options import UnsolvableError
from .system import Blocks, CondensedSolver, Load, Unknowns


class System:
    """The affine equations A a + B b + l = 0 and B^T a + C b + D c = 0.

    All arguments are PETSc objects, distributed so that a point's L unknowns are on one rank. In
    serial they may be SciPy or NumPy ones. The matrices are copied; `l` is read at each solve.

    Args:
        A: Symmetric positive definite, n x n.
        B: n x LN, such that [[A, B], [B^T, C]] is positive definite.
        C: Symmetric positive definite, LN x LN.
        D: A positive diagonal matrix with one value for each point, or the vector of its diagonal.
        l: Of length n. Note the sign: for a force f, it is -f.
        block_size: L, the number of unknowns in b and in c at each of the N points.
    """

    _is_symmetric = False
    _roughest = 3e-3  # The relative residual of the roughest linear solve.

    def __init__(self, A: Any, B: Any, C: Any, D: Any, l: Any, *, block_size: int) -> None:
        blocks = MatrixBlocks(A, B, C, D, block_size)
        self._blocks: Blocks = blocks
        self._l, self._shape = l, (len(blocks.D), block_size)
        self._load()

    def _load(self) -> Load:
        size = len(self._blocks.A_diagonal)
        with shared_errors(self._blocks.comm):
            l = _entries("l", self._l)
            if l.shape != (size,):
                raise ValueError(f"l has shape {l.shape}, but A has {size} rows on this rank.")
            if not np.isfinite(l).all():
                raise UnsolvableError("l has entries that are NaN or infinite.")
        zero = np.zeros(self._shape)
        return Load(l, zero, Unknowns(np.zeros(size), zero, zero))


class BlockSystem(System):
    """A system whose blocks need not be assembled, and whose `load` its owner replaces.

    Args:
        blocks: A, B, C and D.
        load: The constant terms.
        is_symmetric: Whether the law will make the condensed matrix symmetric and definite.
        stiffness: The least share of A that the condensed matrix keeps. The softer it can get, the
            further a rough linear solve throws Newton's method off its course.
    """

    def __init__(self, blocks: Blocks, load: Load, is_symmetric: bool, stiffness: float) -> None:
        self._blocks, self.load, self._is_symmetric = blocks, load, is_symmetric
        self._roughest = min(max(stiffness / 2, System._roughest), 0.1)

    def _load(self) -> Load:
        return self.load


class MatrixBlocks:
    """`Blocks` as sparse matrices."""

    def __init__(self, A: Any, B: Any, C: Any, D: Any, block_size: int) -> None:
        if not (is_integer(block_size) and block_size > 0):
            raise ValueError(f"block_size must be a positive integer, not {block_size!r}.")
        given = [M.getComm().tompi4py() for M in (A, B, C, D) if isinstance(M, PETSc.Object)]
        self.comm = comm = lasting_comm(max(given, key=lambda c: c.size, default=MPI.COMM_SELF))
        self._L = block_size
        with shared_errors(comm):
            rows = {name: _rows(name, M, comm) for name, M in zip("ABC", (A, B, C), strict=True)}
        n, LN = rows["A"].shape[0], rows["C"].shape[0]
        n_total, LN_total, start = comm.allreduce(n), comm.allreduce(LN), comm.exscan(LN) or 0
        with shared_errors(comm):
            for name, shape in zip(
                "ABC", [(n, n_total), (n, LN_total), (LN, LN_total)], strict=True
            ):
                if rows[name].shape != shape:
                    raise ValueError(
                        f"{name} has shape {rows[name].shape} on this rank, but needs {shape}: "
                        "A and C are square, and B has the rows of A and the columns of C."
                    )
            if LN % block_size:
                raise ValueError(f"block_size={block_size} does not divide the {LN} rows of C.")
            self.D = _point_weights(D, comm, LN, start, block_size)
        self._A, self._B, self._C = (
            as_mat(comm, rows[name], columns)
            for name, columns in zip("ABC", (n, LN, LN), strict=True)
        )
        self.A_diagonal = self._A.getDiagonal().array.copy()
        C_diagonal = self._C.getDiagonal().array.reshape(-1, block_size)
        self.C_diagonal = C_diagonal.mean(axis=1)
        for name, diagonal in (("A", self.A_diagonal), ("C", C_diagonal)):
            if anywhere(comm, (diagonal <= 0).any()):
                raise ValueError(f"{name} is singular or indefinite: its diagonal is not positive.")
        self.C_blocks = _point_blocks(rows["C"], comm, start, block_size)
        self._times_A, self._times_B, self._times_C = map(product, self.matrices())
        self._times_Bt = product(self._B, transposed=True)

    def times_E(self, a: Array, b: Array) -> tuple[Array, Array]:
        C_b = self._times_C(b.ravel()).reshape(b.shape)
        return self._times_A(a) + self.times_B(b), self.times_Bt(a) + C_b

    def times_B(self, b: Array) -> Array:
        return self._times_B(b.ravel())

    def times_Bt(self, a: Array) -> Array:
        return self._times_Bt(a).reshape(-1, self._L)

    def matrices(self) -> tuple[PETSc.Mat, PETSc.Mat, PETSc.Mat]:
        return self._A, self._B, self._C

    def condensed_solver(self, options: Options, symmetric: bool) -> CondensedSolver:
        solver = AssembledSolver(self.comm, options, symmetric)
        A, B, Bt = self._A, self._B, self._B.transpose(PETSc.Mat())

        def solve(G: Sequence[Array], rhs: Array, rtol: float) -> tuple[Array, int]:
            matrix = A.copy()
            matrix.axpy(-1.0, B.matMatMult(block_diagonal(self.comm, G), Bt))
            return solver.solve(matrix, rhs, rtol)

        return solve


def _rows(name: str, matrix: Any, comm: MPI.Intracomm) -> sp.csr_array:
    """This rank's rows of a matrix."""
    if isinstance(matrix, PETSc.Mat) and matrix.getComm().size == comm.size:
        if not matrix.assembled:
            raise ValueError(f"{name} is not assembled: call {name}.assemble().")
        shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
        rows = sp.csr_array(matrix.getValuesCSR()[::-1], shape=shape)
    elif comm.size == 1 and (sp.issparse(matrix) or np.ndim(matrix) == 2):
        rows = sp.csr_array(matrix, dtype=float, copy=True)
    else:
        raise TypeError(
            f"{name} must be a PETSc matrix on the communicator of the others, or in serial a "
            "SciPy matrix or a NumPy array of two dimensions."
        )
    if not np.isfinite(rows.data).all():
        raise ValueError(f"{name} has entries that are NaN or infinite.")
    return rows


def _entries(name: str, vector: Any) -> Array:
    """This rank's entries of a vector."""
    try:
        return np.array(vector.array_r if isinstance(vector, PETSc.Vec) else vector, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a PETSc vector or a NumPy array.") from None


def _point_weights(D: Any, comm: MPI.Intracomm, size: int, start: int, L: int) -> Array:
    """The D_i of a diagonal matrix, or of the vector of its diagonal."""
    is_matrix = isinstance(D, PETSc.Mat) or sp.issparse(D)
    if is_matrix or _entries("D", D).ndim == 2:
        entries = _rows("D", D, comm).tocoo()
        on_diagonal = entries.col == entries.row + start
        if entries.data[~on_diagonal].any():
            raise ValueError("D must be a positive diagonal, but has entries off the diagonal.")
        diagonal = entries.sum(axis=1)
    else:
        diagonal = _entries("D", D)
    if diagonal.shape != (size,):
        raise ValueError(f"The diagonal of D has shape {diagonal.shape}, but C has {size} rows.")
    if not ((diagonal > 0) & np.isfinite(diagonal)).all():
        raise ValueError(f"D must be a positive diagonal, but has the entry {diagonal.min()}.")
    by_point = diagonal.reshape(-1, L)
    if not np.allclose(by_point, by_point[:, :1], rtol=1e-12, atol=0):
        raise ValueError(f"D must have one value D_i for the {L} unknowns of each point.")
    return by_point[:, 0].copy()


def _point_blocks(
    C: sp.csr_array, comm: MPI.Intracomm, start: int, L: int
) -> Sequence[Array] | None:
    """The L x L blocks of C, or None if it couples points."""
    entries = C.tocoo()
    kept = entries.data != 0
    row, column = entries.row[kept], entries.col[kept] - start
    if anywhere(comm, (row // L != column // L).any()):
        return None
    blocks = np.zeros((C.shape[0] // L, L, L))
    blocks[row // L, row % L, column % L] = entries.data[kept]
    return [blocks]

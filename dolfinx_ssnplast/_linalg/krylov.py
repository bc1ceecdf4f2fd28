"""The default solver for a sequence of linear systems whose matrix changes."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._runtime.arrays import Array
from .direct import Factorization
from .layout import Layout
from .multigrid import Multigrid
from .operator import Operator
from .options import Options
from .petsc import LinearSolveError, Shell, as_vec, direct_package, stopping_reason

_MOST_ITERATIONS = 3000
_REFINEMENTS = 10
"""Iterations that a fresh factorization gets. What is left after them is round-off."""
_FACTORIZED_UP_TO = {2: 6_000_000, 3: 400_000}
"""Unknowns beyond which a factorization is not worth trying, by dimension."""


def _factorization_price(layout: Layout, cell_size: int) -> float:
    """About how many multigrid iterations take as long as one factorization.

    Nested dissection takes n^1.5 operations in 2D and n^2 in 3D, and a cycle takes n. Eliminating
    the interior of a cell takes the cube of its size. The constants are measured.
    """
    unknowns, dim = layout.global_size, layout.block
    # Without a parallel package, each rank would factorize the whole matrix.
    if unknowns > _FACTORIZED_UP_TO[dim] / (1 if direct_package() else 20):
        return math.inf
    return 8 + (unknowns**0.5 / 14 if dim == 2 else unknowns / 200) + 7e-5 * cell_size**2


class _Patience:
    """Stops a Krylov solve that is on course to need more iterations than it is allowed."""

    def __init__(self) -> None:
        self.allowed = math.inf
        self._first = self._best = 0.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if iteration == 0:
            self._first = self._best = norm
        self._best = min(self._best, norm)
        # The residual of CG often rises at first, so an early forecast is worthless.
        if iteration < self.allowed / 3 or not (self._best > 0 and 0 < ksp.rtol < 1):
            return PETSc.KSP.ConvergedReason.ITERATING
        progress = math.log(self._best / self._first) / math.log(ksp.rtol)
        if progress * self.allowed < iteration:
            return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return PETSc.KSP.ConvergedReason.ITERATING


class AdaptiveSolver:
    """A Krylov method that keeps its preconditioner for as long as that pays.

    All costs are counted in iterations, never in seconds, so that runs can be repeated. The
    iterations that a stale preconditioner wastes are added up, and it is rebuilt when they reach
    the price of rebuilding. In the same way, multigrid gives way to a factorization for good.

    Args:
        operator: The matrix, which changes between solves.
        multigrid: Builds the multigrid cycle. None starts with the factorization.
        options: The user's options for the Krylov method.
        symmetric: Whether the matrices are symmetric and positive definite.
        always_fresh: Rebuild for every matrix, as is best for small ones.
    """

    def __init__(
        self,
        operator: Operator,
        multigrid: Callable[[], Multigrid] | None,
        options: Options,
        symmetric: bool,
        always_fresh: bool,
    ) -> None:
        self._operator, self._multigrid = operator, multigrid
        self._symmetric, self._always_fresh = symmetric, always_fresh
        layout = operator.layout
        self._preconditioner: Multigrid | Factorization | None = None
        self._shell, self._patience = Shell(np.copy), _Patience()
        self._ksp = ksp = PETSc.KSP().create(layout.comm)
        self._matrix = Shell(operator)
        ksp.setOperators(self._matrix.as_mat(layout.comm, layout.size))
        ksp.setType("cg" if symmetric else "fgmres")
        ksp.setGMRESRestart(60)
        if symmetric:  # This is about the error in energy, which is what Newton's method feels.
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(atol=0.0, divtol=1e30, max_it=_MOST_ITERATIONS)
        self._shell.install(ksp.getPC())
        given = options.given()
        if "ksp_type" in given:
            ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
        options.configure(ksp)
        ksp.addConvergenceTest(self._patience)
        self._adjusts_tolerance = "ksp_rtol" not in given
        self._wasted = self._overpaid = self._pace = self._first_pace = 0.0
        sizes = (cells.interior.size * layout.block for cells in operator.batches)
        self._cell_size = max(layout.comm.allgather(max(sizes, default=0)))
        self._factorization_price = _factorization_price(layout, self._cell_size)

    def solve(self, rhs: Array, rtol: float) -> tuple[Array, int]:
        """The solution for the present matrix, and the number of iterations."""
        comm, ksp = self._operator.layout.comm, self._ksp
        if self._adjusts_tolerance:
            ksp.setTolerances(rtol=rtol)
        solution = np.zeros_like(rhs)
        b, x = as_vec(comm, rhs), as_vec(comm, solution)
        digits = max(-math.log10(max(ksp.rtol, 1e-16)), 1.0)
        if self._multigrid and self._overpaid > self._factorization_price:
            self._multigrid = self._preconditioner = None
        is_due = self._always_fresh or self._wasted > self._rebuild_price()
        fresh = is_due or self._preconditioner is None
        total = 0
        while True:
            if fresh:
                self._rebuild()
            self._patience.allowed = self._allowance(fresh, digits)
            ksp.setInitialGuessNonzero(total > 0)
            ksp.solve(b, x)
            count = ksp.getIterationNumber()
            total += count
            if ksp.getConvergedReason() > 0:
                if fresh:  # The first digit comes about one iteration cheaper than the others.
                    self._pace = (count + 1) / digits if self._multigrid else 0.0
                self._wasted += max(count - self._pace * digits, 0.0)
                self._charge(total, digits)
                return solution, total
            if not math.isfinite(x.norm()):
                x.zeroEntries()
            elif fresh and not self._multigrid:
                return solution, total  # As good as it gets; the caller judges the result.
            if fresh and not (self._multigrid and math.isfinite(self._factorization_price)):
                raise LinearSolveError(f"PETSc stopped with {stopping_reason(ksp)}")
            if fresh:
                self._multigrid = self._preconditioner = None
            fresh = True

    def _charge(self, count: int, digits: float) -> None:
        """Note what a solve has cost beyond the same solve with a factorization."""
        # Where multigrid is slow even on the first matrix, a factorization that is kept, and
        # serves as the preconditioner, saves iterations in proportion.
        self._first_pace = self._first_pace or count / digits
        price = min(self._factorization_price, 3 * count / (self._first_pace or 1.0))
        self._overpaid = max(self._overpaid + count - price, 0.0)

    def _rebuild(self) -> None:
        preconditioner, self._preconditioner = self._preconditioner, None
        self._shell.action = np.copy
        if preconditioner is None and self._multigrid:
            preconditioner = self._multigrid()
        else:
            preconditioner = preconditioner or Factorization(self._operator, self._symmetric)
            preconditioner.update()
        self._preconditioner, self._shell.action = preconditioner, preconditioner.action
        self._wasted = 0.0

    def _allowance(self, fresh: bool, digits: float) -> float:
        """The iterations beyond which the next better preconditioner would be cheaper."""
        if not fresh:
            return self._pace * digits + self._rebuild_price()
        if not self._multigrid:
            return _REFINEMENTS
        # The first factorization costs about twice what the later ones do.
        return 3 * self._factorization_price - self._overpaid

    def _rebuild_price(self) -> float:
        """What it costs to rebuild the preconditioner, in its own iterations."""
        return 15.0 if self._multigrid else 10.0 + self._cell_size / 20

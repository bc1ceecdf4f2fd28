"""The semismooth Newton loop: the paper's Algorithm 1, with a step length."""

import math
from collections.abc import Callable

from mpi4py import MPI

from petsc4py import PETSc

from .._linalg.petsc import LinearSolveError
from .._runtime.parallel import shared_errors
from .options import ConvergenceError, Iterate, NewtonOptions, Report
from .residual import Evaluation
from .system import Load, Unknowns

Step = Callable[[Evaluation, float, float], tuple[Unknowns, int]]
Reason = PETSc.SNES.ConvergedReason

_EXACT = 1e-13
"""The relative residual of a linear solve that counts as exact."""
_WORST_ROUND_OFF = 1e-5
"""Round-off beyond this share of the load is not accepted as a reason to stop."""
_MEMORY = 8
"""A step must improve on the worst of so many residuals before it."""
_HALVINGS = 10


class Loop:
    """One run of the method. It is the context of a PETSc SNES of type "python".

    Attributes:
        last: The latest iterate.
        tolerance: The unit-free residual that it had to reach.
        error: What ended the run, if it failed.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        F: Callable[[Unknowns], Evaluation],
        step: Step,
        load: Load,
        start: Unknowns | None,
        options: NewtonOptions,
        roughest: float,
    ) -> None:
        self._roughest = roughest
        self._comm, self._F, self._step, self._options = comm, F, step, options
        origin = F(load.origin)
        self.last = origin if start is None or origin.norm < load.negligible else F(start)
        self._scale = origin.norm or self.last.norm or 1.0
        self._noise_limit = origin.noise + _WORST_ROUND_OFF * self._scale
        self.tolerance = load.negligible
        self._merits: list[float] = []
        self._norms: list[float] = []
        self._lengths: list[float] = []
        self._counts: list[int] = []
        self.error: BaseException | None = None

    def report(self, converged: bool) -> Report:
        residuals = tuple(norm / self._scale for norm in self._norms)
        return Report(
            converged, tuple(self._merits), residuals, tuple(self._lengths), tuple(self._counts)
        )

    def solve(self, snes: PETSc.SNES, *_: PETSc.Vec) -> None:
        """Called by PETSc, which an exception must not pass through."""
        try:
            self._iterate(snes)
        except BaseException as error:
            self.error = error
            snes.setConvergedReason(min(snes.getConvergedReason(), 0) or Reason.DIVERGED_INNER)

    def _iterate(self, snes: PETSc.SNES) -> None:
        while not self._has_converged(snes):
            enough = 0.3 * self._target(snes)
            try:
                step, count = self._step(self.last, self._forcing(enough), enough)
            except LinearSolveError as error:
                raise self._failure(snes, Reason.DIVERGED_LINEAR_SOLVE, str(error)) from None
            self.last, length = self._search(step)
            self._lengths.append(length)
            self._counts.append(count)

    def _has_converged(self, snes: PETSc.SNES) -> bool:
        """Record the latest iterate, and raise if it shows that the run has failed."""
        last, k = self.last, len(self._lengths)
        self._merits.append(last.merit)
        self._norms.append(last.norm)
        self._tell_monitors(snes, k)
        if not math.isfinite(last.norm + last.merit):
            cause = "the local law returned NaN or infinite values, or the iterates overflowed"
            raise self._failure(snes, Reason.DIVERGED_FUNCTION_NANORINF, cause)
        target = self._target(snes)
        self.tolerance = max(target, self.tolerance if k == 0 else 0.0)
        if self._options.tol is None:
            reached = last.norm <= self.tolerance
        else:
            reached = math.sqrt(2 * last.merit) <= self._options.tol
        if reached:
            snes.setConvergedReason(Reason.CONVERGED_FNORM_RELATIVE)
        elif last.noise > self._scale + self._noise_limit:
            cause = "the iterates grew without bound, as they do when the Jacobian is singular"
            raise self._failure(snes, Reason.DIVERGED_DTOL, cause)
        elif k >= snes.max_it:
            cause = f"the residual is still {last.norm / self._scale:.1e} of the load step"
            raise self._failure(snes, Reason.DIVERGED_MAX_IT, cause)
        return reached

    def _tell_monitors(self, snes: PETSc.SNES, k: int) -> None:
        last = self.last
        snes.setIterationNumber(k)
        snes.setFunctionNorm(last.norm if math.isfinite(last.norm) else 0.0)
        snes.monitor(k, last.norm / self._scale)
        if self._options.monitor is not None:
            length, count = (self._lengths[-1], self._counts[-1]) if k else (0.0, 0)
            residual, x = last.norm / self._scale, last.x
            with shared_errors(self._comm):
                self._options.monitor(
                    Iterate(k, last.merit, residual, length, count, x.a, x.b, x.c)
                )

    def _target(self, snes: PETSc.SNES) -> float:
        """The unit-free residual at which to stop."""
        if self._options.tol is not None:
            return 0.0
        relative = max(snes.rtol, snes.atol) * self._scale
        return max(relative, min(self.last.noise, self._noise_limit))

    def _forcing(self, enough: float) -> float:
        """How well to solve the next linear system: a little better than it models F.

        S is all that a full, exact step leaves of F, so it shows how good the last model was.
        Close to the end the model is far better than that, and the step may as well be the last.
        """
        if self._options.jacobian == "exact":
            return _EXACT
        if not self._lengths:
            return self._roughest
        contraction = min(self.last.law_norm / self._norms[-2], 1.0)
        forcing = max(_EXACT, min(self._roughest, 0.4 * contraction**1.5))
        return _EXACT if forcing**2 * self.last.norm < enough else forcing

    def _search(self, step: Unknowns) -> tuple[Evaluation, float]:
        """Choose t_k by a non-monotone rule, so that only a step that does harm is cut.

        The first step is always full. It makes the linear equations hold, and the residual that
        it leaves is the first one that is fit for comparison. That may grow for a while in a
        healthy run, so the bound starts with a slack which is gone after 20 steps.
        """
        full = self._F(self.last.x.moved(step, 1.0))
        if not (self._options.line_search and self._lengths):
            return full, 1.0
        bound = max(self._norms[1:][-_MEMORY:]) * (0.95 + 20 / len(self._lengths) ** 2)
        trial, length = full, 1.0
        for _ in range(_HALVINGS):
            if trial.norm <= bound:
                return trial, length
            length /= 2
            trial = self._F(self.last.x.moved(step, length))
        return full, 1.0  # Not a direction of descent, so there is nothing to gain by cutting it.

    def _failure(self, snes: PETSc.SNES, reason: int, cause: str) -> ConvergenceError:
        snes.setConvergedReason(reason)
        message = f"Newton's method failed after {len(self._lengths)} iterations: {cause}."
        return ConvergenceError(message, self.report(converged=False))

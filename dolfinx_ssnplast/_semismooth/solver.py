"""The solver that users hold."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._linalg.options import Options
from .._linalg.petsc import as_vec
from .._runtime.arrays import Array
from .._runtime.parallel import lasting_comm, one_thread_per_rank, shared_errors
from .condensation import CondensedStep
from .diagnosis import Diagnosis, diagnose
from .loop import Loop, Step
from .matrices import System
from .options import NewtonOptions, Report
from .residual import evaluate
from .system import Law, Unknowns
from .whole import CoupledStep, WholeSystem


@dataclass(frozen=True)
class Solution:
    """This rank's share of a root of F.

    Attributes:
        a: Shape (unknowns,).
        b: Shape (points, L).
        c: Shape (points, L).
        report: How it was found.
    """

    a: Array
    b: Array
    c: Array
    report: Report
    _tolerance: float = field(repr=False)


class Solver:
    """The semismooth Newton method for a `System` and a local law.

    Args:
        system: The affine equations.
        law: Maps this rank's b and c, shape (points, L), to S of that shape and to X = dS/db and
            Y = dS/dc, shape (points, L, L).
        newton: Settings. The law has its own blocks and parameters, so `rho` is not used, and
            `jacobian="exact"` only asks for exact linear solves.
        petsc_options_prefix: Prefix of the SNES and its KSP in PETSc's options database.
        petsc_options: `snes_*`, `ksp_*` and `pc_*` options, which override `newton`.
    """

    def __init__(
        self,
        system: System,
        law: Law,
        *,
        newton: NewtonOptions | None = None,
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(system, System):
            raise TypeError(f"system must be a newton.System, not a {type(system).__name__}.")
        if not callable(law):
            raise TypeError("law must be a function of b and c that returns S, X and Y.")
        self._system, self._law, self._newton = system, law, checked_options(newton)
        self._options = Options(petsc_options_prefix, petsc_options)
        if "snes_type" in self._options.given():
            raise ValueError(
                "petsc_options cannot set snes_type. Give whole_system() to that SNES."
            )
        blocks = system._blocks
        self._step: Step
        if self._newton.condense and blocks.C_blocks is not None:
            self._step = CondensedStep(blocks, self._options, system._is_symmetric)
        else:
            self._step = CoupledStep(blocks, self._options)

    def solve(self, start: tuple[Array, Array, Array] | None = None) -> Solution:
        """Find a root of F.

        Args:
            start: This rank's (a, b, c) to start from. The default is zero.

        Raises:
            ConvergenceError: On every rank, if no root is found.
        """
        blocks, load = self._system._blocks, self._system._load()
        comm = lasting_comm(blocks.comm)
        F = functools.partial(evaluate, blocks, load, self._law)
        with shared_errors(comm):
            first = None if start is None else _checked_start(start, load.origin)
        with one_thread_per_rank(comm), np.errstate(over="ignore", invalid="ignore"):
            loop = Loop(comm, F, self._step, load, first, self._newton, self._system._roughest)
            self._run(loop)
        if loop.error is not None:
            try:
                raise loop.error
            finally:
                loop.error = None  # Its traceback holds the loop.
        if loop.report(True).iterations:
            self._options.warn_of_unused()
        x = loop.last.x
        return Solution(x.a.copy(), x.b.copy(), x.c.copy(), loop.report(True), loop.tolerance)

    def whole_system(self) -> WholeSystem:
        """F and H for a PETSc SNES of your own."""
        return WholeSystem(self._system._blocks, self._system._load(), self._law)

    def diagnose(self, solution: Solution) -> Diagnosis:
        """Check the law at a solution: the condition of the theorem, and its derivatives."""
        return diagnose(self._system._blocks, self._law, solution.b, solution.c)

    def _run(self, loop: Loop) -> None:
        """Run the loop inside a SNES, which gives it PETSc's options, monitors and logging."""
        comm = self._system._blocks.comm
        snes = PETSc.SNES().createPython(loop, comm)
        # The loop keeps its own vectors, but PETSc insists on having some.
        placeholder = as_vec(comm, np.zeros(1))
        try:
            snes.setFunction(lambda *_: None, placeholder.duplicate())
            snes.setTolerances(rtol=self._newton.rtol, atol=0.0, max_it=self._newton.max_iterations)
            self._options.configure(snes)
            with self._options.active():
                snes.solve(None, placeholder)
        finally:
            snes.destroy()


def checked_options(newton: NewtonOptions | None) -> NewtonOptions:
    if not isinstance(newton, NewtonOptions | None):
        raise TypeError(f"newton must be a NewtonOptions, not a {type(newton).__name__}.")
    return newton or NewtonOptions()


def _checked_start(start: tuple[Array, Array, Array], like: Unknowns) -> Unknowns:
    parts = [np.array(part, dtype=float) for part in start]
    shapes = [like.a.shape, like.b.shape, like.c.shape]
    if [part.shape for part in parts] != shapes or not all(np.isfinite(p).all() for p in parts):
        raise ValueError(f"start must be three finite arrays (a, b, c) of the shapes {shapes}.")
    return Unknowns(*parts)

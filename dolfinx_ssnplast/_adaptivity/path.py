"""Adaptivity along a load history.

A new mesh goes through the history again. Its state is then one that the law and equilibrium made
there, and owes nothing to the errors of a coarser mesh.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from .._estimator.appraisal import Appraisal
from .._problem.doubts import Doubts
from .._problem.problem import PlasticityProblem, workings
from .._problem.stepping import Walk, checked_times
from .._runtime.arrays import Array, Mask
from .._runtime.messages import warn
from .._runtime.parallel import global_sum
from .._semismooth.options import ConvergenceError, Report
from .case import Case, case_of
from .grid import Grid
from .inputs import Inputs
from .level import Level, announce, level_of
from .saving import Timeline, restarted, restore
from .stage import Stage
from .strategies import Strategy, is_smooth

_FRACTION = 0.7
"""Of the squared estimate, for marking. A level costs a whole history, so it has to gain more."""
_HEEDLESS = 0.25
"""The share of the budget that may go to the present time, with no thought of the later ones."""


def adapt_path(
    problem: PlasticityProblem,
    apply: Callable[[float], object],
    times: Iterable[float],
    tol: float | None = None,
    max_dofs: int = 50_000,
    *,
    start: float | None = None,
    restart: str | os.PathLike[str] | None = None,
    strategy: str = "hp",
    max_halvings: int = 10,
    verbose: bool = True,
) -> Iterator[Level]:
    """Follow a load history from rest on adapted meshes, and yield one level at each of `times`.

    The problem's own state stays as it is.

    Args:
        problem: Its mesh and degree are the first ones.
        apply: As for `load_path`. Each new mesh calls it for the earlier times again, in order.
        times: Increasing times.
        tol: Refine at each time until the level's `estimate` is no larger. If `max_dofs` does not
            allow that, a warning says so. Without it, the budget is spent on all times alike.
        max_dofs: No level has more unknowns than this.
        start: The time at rest. The default is 0, or the first of `times` if that is earlier.
        restart: A file from `Level.save`, on any number of ranks. The history goes on from there,
            and the times up to its own are passed over.
        strategy: As for `adapt`.
        max_halvings: As for `load_path`.
        verbose: Print a line for each level.

    Raises:
        ConvergenceError: If a time cannot be reached, as in `load_path`.
    """
    store, plan = workings(problem)[1], Strategy(strategy, tol, max_dofs, _FRACTION)
    targets = checked_times(apply, times, start, max_halvings)
    case, grid = case_of(problem)
    timeline = Timeline(min([0.0, *targets]) if start is None else float(start))
    if restart is not None:
        grid, timeline = restarted(Path(restart), case, grid)
        now = timeline.times[-1]
        if targets and not (targets := [t for t in targets if t > now + 1e-12 * abs(now)]):
            raise ValueError(f"{restart} has reached the time {now:g}, which is past all of times.")
    elif (
        store.steps
        and store.has_flowed()
        and (store.time is None or store.time < min(targets, default=0))
    ):
        warn(
            "adapt_path starts from rest, without the plastic history that the problem has been "
            "through. Let apply and times cover that history too."
        )
    plan.check(case, grid)
    history = _History(problem, case, apply, timeline, max_halvings)
    if restart is not None:
        history.resume(grid, Path(restart))
    return _levels(history, grid, targets, plan, verbose)


class _History:
    """A stage that is on its way through the times. All methods are collective."""

    def __init__(
        self,
        problem: PlasticityProblem,
        case: Case,
        apply: Callable[[float], object],
        timeline: Timeline,
        max_halvings: int,
    ) -> None:
        self.problem, self.case, self.timeline = problem, case, timeline
        self._apply, self._max_halvings, self._at_rest = apply, max_halvings, Inputs(problem)
        self.stage: Stage
        self.walk: Walk

    def replay(self, grid: Grid) -> None:
        """Go from rest to the last time that has been reached, on another grid."""
        vars(self).pop("stage", None)  # Its matrices go before the next ones come.
        self._at_rest.restore()
        self.stage = Stage(self.case, grid)
        self._set_out(self.timeline.start)
        for t in self.timeline.times:
            self.walk.to(t)

    def resume(self, grid: Grid, path: Path) -> None:
        """Take the state from a file."""
        for t in self.timeline.times:
            self._checked_apply(t)
        self.stage = stage = Stage(self.case, grid)
        restore(path, stage)
        if not stage.is_balanced(stage.now.state, stage.now.imprints):
            self._at_rest.restore()
            raise ValueError(
                f"{path} is not in equilibrium with this problem at its time, "
                f"{self.timeline.times[-1]:g}. A restart needs the same problem and the same apply."
            )
        self._set_out(self.timeline.times[-1])

    def survey(self, found: Appraisal, later: Sequence[float]) -> tuple[Array, Mask]:
        """Indicators for the present and some later times together, and where u is smooth.

        That is judged at each cell's worst time. The history then stands where it stood.
        """
        stage, peak, inputs = self.stage, self.timeline.peak, Inputs(self.problem)
        comm, standing, now = stage.body.comm, stage.now, self.timeline.times[-1]
        worst, smooth = found.indicators(peak), is_smooth(comm, found.patches)
        squares = worst**2
        with contextlib.suppress(ConvergenceError):  # The history itself will come to that.
            for t in later:
                self.walk.to(t)
                found = stage.appraisal()
                indicators = found.indicators(peak := max(peak, found.norm))
                smooth = np.where(
                    indicators > worst * (1 + 1e-5), is_smooth(comm, found.patches), smooth
                )
                worst, squares = np.maximum(worst, indicators), squares + indicators**2
        if later:
            inputs.restore()
            stage.now = standing
            stage.refresh().forget()
            self._set_out(now)
        return np.sqrt(squares), smooth

    def _set_out(self, now: float) -> None:
        def solve(dt: float | None, _: float) -> Report:
            return self.stage.advance(dt).report

        self.walk = Walk(solve, self._checked_apply, self.case.statement, now, self._max_halvings)

    def _checked_apply(self, t: float) -> None:
        self._apply(t)
        self._at_rest.check_supports()


def _levels(
    history: _History, grid: Grid, targets: list[float], plan: Strategy, verbose: bool
) -> Iterator[Level]:
    timeline, doubts, is_spent, has_warned = history.timeline, Doubts(), False, False
    if not timeline.is_restarted:
        history.replay(grid)
    for k, t in enumerate(targets):
        history.walk.to(t)
        timeline.times.append(t)
        before = timeline.peak
        while True:
            found = history.stage.appraisal()
            timeline.peak = max(before, found.norm)
            (square,) = global_sum(
                grid.space.layout.comm, [np.sum(found.indicators(timeline.peak) ** 2)]
            )
            if is_spent or plan.is_met(square**0.5):
                break
            looks_ahead = not plan.tol or history.stage.dofs > _HEEDLESS * plan.max_dofs
            survey = history.survey(found, targets[k + 1 :] if looks_ahead else [])
            refinement = plan.next(history.case, grid, *survey)
            is_spent = refinement is None or refinement.is_last
            if refinement is not None:
                history.replay(grid := refinement.grid)
        level, outcome = level_of(history.stage, found, timeline), history.stage.now.outcome
        assert outcome is not None
        doubts.voice(history.stage.body, outcome, is_refined=bool(grid.steps))
        if not has_warned and (message := plan.shortfall(level.estimate, level.dofs)):
            warn(f"{message} That is at t = {t:g}, and later times get no finer mesh.")
            has_warned = True
        if verbose:
            announce(level, grid)
        inputs = Inputs(history.problem)
        yield level
        if k + 1 < len(targets):
            inputs.check("between the levels of adapt_path. Set them in apply")

"""Adaptivity along a load history."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from .._estimator.appraisal import Appraisal
from .._problem.doubts import Doubts
from .._problem.problem import PlasticityProblem, workings
from .._problem.stepping import checked_times
from .._runtime.messages import warn
from .case import case_of
from .grid import Grid
from .inputs import Inputs
from .level import Level, announce, level_of
from .replay import Replay
from .saving import Timeline, restarted
from .strategies import Strategy

_FRACTION = 0.7
"""Of the squared estimate, for marking. A level costs a whole history, so it has to gain more."""
_LASTING = 0.6
"""The share of the budget that goes into a mesh for all times. The rest moves with the front."""
_HEEDLESS = 0.125
"""The share that may go to reach the tolerance now, with no thought of later times."""
_WORSE = 1.1
"""The rise of the estimate at which the mesh moves."""
_MOST_MOVES = 12
"""Each move costs a few passes through the history."""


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
            allow that, a warning says so. Without it, each level spends the budget.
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
    lasting = grid
    if restart is not None:
        lasting, grid, timeline = restarted(Path(restart), case, grid)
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
    replay = Replay(problem, case, apply, timeline, max_halvings)
    if restart is None:
        replay.on(grid)
    else:
        replay.resume(grid, Path(restart))
    return _levels(_Follower(replay, plan, lasting, timeline.times + targets), verbose)


@dataclass
class _Follower:
    """Keeps the mesh fit for the present time.

    Attributes:
        lasting: The grid that all later ones are refinements of.
        times: All of the history.
    """

    replay: Replay
    plan: Strategy
    lasting: Grid
    times: list[float]

    def advance(self) -> Appraisal:
        """Go on to the next time, and adapt. Collective."""
        replay, timeline, plan = self.replay, self.replay.timeline, self.plan
        k, peak, is_moving = len(timeline.times), timeline.peak, False
        replay.walk.to(self.times[k])
        timeline.times.append(self.times[k])
        while True:
            stage, found = replay.stage, replay.stage.appraisal()
            timeline.peak = max(peak, found.norm)
            estimate = found.total(stage.body.comm, timeline.peak)
            if plan.is_met(estimate):
                return found
            if timeline.stays_until:  # The budget is spent.
                timeline.lowest = min(timeline.lowest, estimate) if not is_moving else estimate
                is_due = k >= timeline.stays_until and estimate > _WORSE * timeline.lowest
                if not is_due or stage.grid is self.lasting:
                    return found
                grid, timeline.stays_until = self.lasting, 0
            else:
                end, is_moving = k - (-len(self.times) // _MOST_MOVES), True
                later, share = self.times[k + 1 : end], stage.dofs / plan.max_dofs
                if share <= _LASTING:
                    self.lasting, timeline.lasting = stage.grid, len(stage.grid.steps)
                    replay.keep()
                    later = [] if plan.tol and share <= _HEEDLESS else self.times[k + 1 :]
                finer = plan.next(replay.case, stage.grid, *replay.survey(found, later))
                timeline.stays_until = end * (finer is None or finer.is_last)
                if finer is None:
                    timeline.lowest = estimate
                    return found
                grid = finer.grid
            del stage, found  # Their matrices go before the next ones come.
            replay.on(grid)


def _levels(follower: _Follower, verbose: bool) -> Iterator[Level]:
    replay, timeline, doubts, has_warned = (
        follower.replay,
        follower.replay.timeline,
        Doubts(),
        False,
    )
    inputs = None
    while len(timeline.times) < len(follower.times):
        if inputs:
            inputs.check("between the levels of adapt_path. Set them in apply")
        found = follower.advance()
        level, inputs = level_of(replay.stage, found, timeline), Inputs(replay.problem)
        replay.stage.voice(doubts)
        if not has_warned and (message := follower.plan.shortfall(level.estimate, level.dofs)):
            warn(f"{message} That is at t = {level.t:g}, the first time to miss it.")
            has_warned = True
        if verbose:
            announce(level, replay.stage.grid)
        yield level

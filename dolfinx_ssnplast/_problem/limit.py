"""The load at which a body collapses."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem

from .._elements.sources import Watch
from .._runtime.arrays import Array, row_norms
from .._runtime.parallel import global_max
from .._semismooth.options import ConvergenceError
from .doubts import Doubts, SmallStrainWarning
from .problem import PlasticityProblem, workings

_RESOLUTION = 2e-4
"""The relative step in the load below which a failure means collapse."""
_FLAT = 1e-3
"""d log(load) / d log(displacement) on a plateau."""
_FURTHEST = 300.0
"""The displacement, over that at first yield, by which a plateau has to show."""
_MOST_STEPS = 300
_FULLY_HARDENED = 1e3


@dataclass(frozen=True, eq=False)
class LimitLoad:
    """What `limit_load` returns.

    Attributes:
        factor: The largest t whose loads the body carries.
        factors: The t of each step on the way there.
        displacements: The largest distance that any node had moved by then.
        mechanism: The last increment of the displacement, scaled to a largest length of 1.
    """

    factor: float
    factors: Array = field(repr=False)
    displacements: Array = field(repr=False)
    mechanism: fem.Function = field(repr=False)


def limit_load(problem: PlasticityProblem, apply: Callable[[float], object]) -> LimitLoad:
    """Raise the loads until the body collapses. The problem and its loads are left as they were.

    A hardening curve that levels off counts with its last stress from the start.

    Args:
        problem: The problem, from its committed state.
        apply: Sets the Constants and Functions of the problem to their values at a factor t.

    Raises:
        ValueError: If there is no limit, as hardening goes on or the loads are no forces.
    """
    setup = workings(problem)[0]
    if not callable(apply):
        raise TypeError("apply must be a function of the load factor.")
    if not setup.refresh().has_limit_load():
        raise ValueError(
            "There is no limit load: with this hardening, elasticity or viscosity the stress has "
            "no bound. Take a yield stress alone, or a hardening_curve that levels off."
        )
    inputs = Watch(setup.mesh, setup.inputs())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SmallStrainWarning)
            factors, distances, increment = _climb(problem, apply)
    finally:
        inputs.restore()
        setup.body.forget()
    mechanism = fem.Function(setup.V, name="mechanism")
    mechanism.x.array[: len(increment)] = increment
    mechanism.x.scatter_forward()
    return LimitLoad(factors[-1], np.array(factors), np.array(distances), mechanism)


def _climb(
    problem: PlasticityProblem, apply: Callable[[float], object]
) -> tuple[list[float], list[float], Array]:
    setup, store = workings(problem)
    state, imprints, doubts = store.state(), store.imprints(setup.supports), Doubts()
    history = replace(state.history, accumulated=state.history.accumulated + _FULLY_HARDENED)

    def length(u: Array) -> float:
        return global_max(setup.body.comm, row_norms(u.reshape(-1, setup.model.gdim)))[0]

    apply(0.0)
    outcome, imprints = setup.step(replace(state, history=history), imprints, None)
    origin, increment = outcome.state.u, outcome.state.u
    factors, distances, step, at_yield, has_failed = [0.0], [0.0], 1.0, np.inf, False
    for _ in range(_MOST_STEPS):
        t, last = factors[-1] + step, distances[-1]
        apply(t)
        try:
            new, new_imprints = setup.step(outcome.state, imprints, None)
            distance = length(new.state.u - origin)
        except ConvergenceError as error:
            if type(error) is not ConvergenceError:
                raise
            distance = np.inf
        # A step that flows far could be past the limit, and held by locking alone.
        flows = distance == np.inf or new.dissipation > 0
        if flows and (distance > 3 * last or step > factors[-1] / 2):
            setup.body.forget()
            if step > _RESOLUTION * factors[-1]:
                step, has_failed = step / (2 if factors[-1] else 16), factors[-1] > 0
                continue
            break
        doubts.voice(setup.body, new)
        increment, outcome, imprints = new.state.u - outcome.state.u, new, new_imprints
        factors.append(t)
        distances.append(distance)
        at_yield = min(at_yield, distance if flows else np.inf)
        if flows and step / t < _FLAT * (distance - last) / distance:
            break
        if distance > _FURTHEST * at_yield or t > 1e15:
            raise ValueError(
                f"There is no limit load: at t = {t:.4g} the load still rises. Hardening may leave "
                'none, apply may prescribe no force, or the element may lock: try element="bbar".'
            )
        step = (
            step
            if has_failed and step < 0.1 * t and distance > 1.3 * last
            else min(2 * step, t / 2 if flows else t)
        )
    else:
        raise ConvergenceError(f"No limit load was found in {_MOST_STEPS} steps.")
    return factors, distances, increment / (length(increment) or 1.0)

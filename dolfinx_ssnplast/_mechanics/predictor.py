"""Where a load step starts: most histories scale one load, so earlier steps tell much about it."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from .._runtime.arrays import Array
from .._runtime.parallel import global_sum
from .._semismooth.system import Load, Unknowns

_LEAST_COSINE = 0.999
_MOST_GROWTH = 2.5
"""A step goes on from the last one if its load points the same way and is not far longer."""


class Predictor:
    """Remembers the last elastic step, and the last step if it was plastic.

    Args:
        comm: The ranks.
        stiffness: The diagonal of A, by which loads are compared.
    """

    def __init__(self, comm: MPI.Intracomm, stiffness: Array) -> None:
        self._comm, self._stiffness = comm, stiffness
        self._elastic: tuple[Array, float] | None = None
        self._plastic: tuple[Array, Unknowns, float | None] | None = None

    def remember(self, load: Load, x: Unknowns, dt: float | None) -> None:
        """Take note of a step that has converged."""
        energy, flows = global_sum(self._comm, [-x.a @ load.l, x.b.any()])
        if flows:
            self._plastic = load.l, Unknowns(x.a, x.b, x.c - load.origin.c), dt
        elif energy > 0:
            self._elastic = x.a, energy

    def forget(self) -> None:
        self._plastic = None

    def extrapolated(self, load: Load, dt: float | None) -> Unknowns | None:
        """The last step once more, in proportion, if this one goes on in its direction."""
        last, self._plastic = self._plastic, None
        if last is None:
            return None
        l, step, duration = last
        loads = np.array([l, load.l])
        (old, mixed), (_, new) = global_sum(self._comm, loads / self._stiffness @ loads.T)
        if dt and duration and max(old, new) ** 0.5 <= 1e3 * load.negligible:
            # Under a steady load the body creeps on, and its stress settles.
            return replace(load.origin.moved(step, dt / duration), c=load.origin.c)
        if _LEAST_COSINE * np.sqrt(old) * np.sqrt(new) < mixed < _MOST_GROWTH * old:
            return load.origin.moved(step, mixed / old)
        return None

    def elastic(self, load: Load) -> Unknowns | None:
        """The multiple of the last elastic step that suits this one best, in energy.

        From there the first iteration is elastic, and its linear solve has little left to do.
        """
        if self._elastic is None:
            return None
        a, energy = self._elastic
        return replace(load.origin, a=a * (global_sum(self._comm, [-a @ load.l])[0] / energy))

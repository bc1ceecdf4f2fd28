"""The user's Constants and Functions, which each new mesh has to find as the last one did."""

import numpy as np

from .._problem.problem import PlasticityProblem, workings
from .._runtime.parallel import anywhere


class Inputs:
    """Those of a problem, with the values that they have now. Its methods are collective."""

    def __init__(self, problem: PlasticityProblem) -> None:
        self._setup = workings(problem)[0]
        self._given, self._arrays = self._setup.supports.given, self._setup.inputs()
        self._values = [array.copy() for array in self._arrays]

    def restore(self) -> None:
        for array, values in zip(self._arrays, self._values, strict=True):
            array[...] = values

    def check(self, when: str) -> None:
        """Refuse other values."""
        self.check_supports()
        is_same = all(map(np.array_equal, self._arrays, self._values))
        if anywhere(self._setup.mesh.comm, not is_same):
            raise ValueError(f"The problem's Constants and Functions must not change {when}.")

    def check_supports(self) -> None:
        if self._setup.supports.given != self._given:
            raise ValueError("problem.bcs must stay the same while the mesh is being adapted.")

"""The yield radii sigma_i, and how isotropic hardening makes them grow."""

import numpy as np

from .._elements.tables import gauss_line
from .._materials.material import Material
from .._runtime.arrays import Array
from .._runtime.parallel import anywhere, shared_errors
from .blocks import CellBlocks


class Radii:
    """The radius at each point, as a function of the length of its plastic path.

    Attributes:
        initial: The paper's sigma_i, shape (points,).
        are_growing: Whether there is isotropic hardening anywhere.
        are_bounded: Whether some radius on this rank may never outgrow a bound.
    """

    def __init__(self, blocks: CellBlocks, material: Material) -> None:
        self.initial = blocks.means("yield_radius")
        self._modulus = blocks.means("isotropic_hardening").clip(0)
        self._curves = [
            (np.flatnonzero(blocks.means(name) > 0.5), curve)
            for name, curve in material._curves.items()
        ]
        with shared_errors(blocks.comm):
            if (self.initial <= 0).any():
                raise ValueError(
                    "yield_radius varies so sharply within a cell that its mean at a Gauss point "
                    "is not positive. Put its jumps on the boundaries of cells."
                )
        self.are_bounded = not self._modulus.all()
        self.are_growing = anywhere(blocks.comm, self._curves or self._modulus.any())

    def growth(self, path: Array) -> tuple[Array, Array]:
        """What each radius has gained after a path of this length, and the slope there."""
        gain, slope = self._modulus * path, self._modulus.copy()
        for at, curve in self._curves:
            curve_gain, curve_slope = curve.growth(path[at])
            gain[at] += curve_gain
            slope[at] += curve_slope
        return gain, slope

    def stored_energy(self, path: Array) -> Array:
        """The integral of the gain along the path."""
        points, weights = gauss_line(16)
        gains = np.array([self.growth(t * path)[0] for t in points])
        return path * (weights @ gains)

"""Nonlinear isotropic hardening: the yield stress as a function of plastic strain."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.arrays import Array

RADIUS_PER_STRESS = math.sqrt(2 / 3)
"""Turns a uniaxial stress into a Frobenius radius, and a Frobenius strain into a uniaxial one."""

_PROBES = np.concatenate([[0.0], np.geomspace(1e-6, 1.0, 200)])
"""The plastic strains at which a function is checked."""
_DIFFERENCE_STEP = 1e-8


@dataclass(frozen=True)
class Curve:
    """Uniaxial yield stress over equivalent plastic strain, and its slope."""

    stress: Callable[[Array], Array]
    slope: Callable[[Array], Array]

    @property
    def yield_stress(self) -> float:
        return float(self.stress(np.zeros(1))[0])

    def growth(self, path: Array) -> tuple[Array, Array]:
        """What the radius gains over a plastic path of this Frobenius length, and its slope."""
        strain = RADIUS_PER_STRESS * path
        gain = RADIUS_PER_STRESS * (self.stress(strain) - self.yield_stress)
        return gain, RADIUS_PER_STRESS**2 * self.slope(strain)


def as_curve(source: Any) -> Curve:
    """Read a table of (plastic strain, stress) rows, or a function of the plastic strain."""
    return _from_function(source) if callable(source) else _from_table(source)


def _from_table(source: Any) -> Curve:
    try:
        table = np.array(source, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] != 2 or not len(table):
        raise ValueError("hardening_curve must be a function or rows of (plastic strain, stress).")
    strain, stress = table.T
    _check(strain, stress)
    # Past the last row the stress stays constant.
    slopes = np.append(np.diff(stress) / np.diff(strain), 0.0)
    return Curve(
        lambda x: np.interp(x, strain, stress),
        lambda x: slopes[np.searchsorted(strain, x, side="right") - 1],
    )


def _from_function(function: Callable[[Array], Any]) -> Curve:
    def stress(x: Array) -> Array:
        return np.broadcast_to(np.asarray(function(x), dtype=float), x.shape)

    def slope(x: Array) -> Array:
        h = _DIFFERENCE_STEP + 1e-6 * x
        below = np.maximum(x - h, 0.0)
        return np.maximum(stress(x + h) - stress(below), 0.0) / (x + h - below)

    try:
        values = stress(_PROBES)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"hardening_curve must map a NumPy array of plastic strains to stresses: {error}"
        ) from error
    _check(_PROBES, values)
    return Curve(stress, slope)


def _check(strain: Array, stress: Array) -> None:
    def refuse(rows: Any, fault: str) -> None:
        if rows.any():
            row = rows.argmax()
            raise ValueError(
                f"hardening_curve {fault}, at plastic strain {strain[row]:g} and stress "
                f"{stress[row]:g}."
            )

    refuse(~np.isfinite(strain + stress), "has a NaN or infinite value")
    refuse(np.diff(strain, prepend=-np.inf) <= 0, "is unsorted: the strains must increase")
    refuse(np.diff(stress, prepend=0) < -1e-12 * stress, "is softening: the stress must not fall")
    refuse(strain[:1] != 0, "must start at zero plastic strain, not with a total strain")
    refuse(stress[:1] <= 0, "must start at a positive yield stress")

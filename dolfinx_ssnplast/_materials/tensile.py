"""From the record of a tensile test to Young's modulus and a hardening curve."""

from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt
from scipy.ndimage import uniform_filter1d
from scipy.optimize import isotonic_regression

from .._runtime.arrays import Array, Indices

_LEAST_ROWS = 10
_LARGEST_STRAIN = 1.5
"""A record that goes beyond it is taken to be in percent."""
_SMOOTHNESS = 5e-4
"""The share of the stress to which noise is averaged down, if there are rows enough."""
_PROOF_STRAIN = 0.002


@dataclass(frozen=True, eq=False)
class TensileFit:
    """What `Material.from_tensile_test` made of a record. Rows are counted from 0.

    Attributes:
        modulus: The slope of the elastic line.
        elastic_rows: Those that it was fitted to. The ones before them are the toe.
        toe: The strain at which it meets zero stress, which is taken off all strains.
        neck: The row of the highest stress. The ones after it are dropped.
        rows: How many the record has.
        unloaded: How many before the neck were dropped as unloading.
        hardening_curve: Rows of true plastic strain and true stress.
    """

    modulus: float
    elastic_rows: range
    toe: float
    neck: int
    rows: int
    unloaded: int
    hardening_curve: Array = field(repr=False)

    def __str__(self) -> str:
        (_, first), (last_strain, last) = self.hardening_curve[[0, -1]]
        proof, line = np.interp(_PROOF_STRAIN, *self.hardening_curve.T), self.elastic_rows
        return (
            f"Fitted: an elastic slope of {self.modulus:.4g} to rows {line[0]} to {line[-1]}, "
            f"first yield at {first:.4g}, a 0.2 % proof stress of {proof:.4g}, and a curve of "
            f"{len(self.hardening_curve)} rows that stays at a true stress of {last:.4g} from a "
            f"plastic strain of {last_strain:.3g} on. Dropped: a toe of {line[0]} rows and "
            f"{self.toe:.2g} in strain, {self.unloaded} rows of unloading, and "
            f"{self.rows - 1 - self.neck} rows of necking."
        )


def fit_tensile_test(strain: npt.ArrayLike, stress: npt.ArrayLike) -> TensileFit:
    """The arguments are engineering values, in the order of their recording."""
    e, s = _checked(strain, stress)
    neck = int(uniform_filter1d(s, 1 + 2 * (len(s) // 200), mode="nearest").argmax())
    line, modulus, toe, scatter = _elastic_line(e[: neck + 1], s[: neck + 1])
    true_stress = s * (1 + e - toe)
    plastic = np.log1p(e - toe) - true_stress / modulus

    rows = np.arange(line[-1] + 1, neck + 1)
    # Within a loop of unloading, the plastic strain stays and the stress is below its peak.
    is_loading = e[rows] >= np.maximum.accumulate(e[rows]) - 6 * max(scatter, _noise(e[rows]))
    rows = rows[is_loading]
    if len(rows) < 2 or plastic[rows].max() < max(10 * scatter, 1e-4):
        raise ValueError("The record has no plastic range before its highest stress.")
    table = _averaged(plastic[rows], true_stress[rows])
    # The specimen yields between the last row on the line and the first one beyond it.
    table = table[table[:, 0] > max(2 * scatter, 1e-7)]
    start = _first_yield(table, modulus * (e[line[-1]] - toe))
    curve = np.vstack([[0.0, start], table])
    return TensileFit(modulus, line, toe, neck, len(s), int((~is_loading).sum()), curve)


def _checked(strain: npt.ArrayLike, stress: npt.ArrayLike) -> tuple[Array, Array]:
    try:
        e, s = np.array(strain, dtype=float), np.array(stress, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("strain and stress must be arrays of numbers.") from None
    if e.ndim != 1 or e.shape != s.shape or len(e) < _LEAST_ROWS:
        raise ValueError(
            f"strain and stress must have one length, of {_LEAST_ROWS} rows or more, not the "
            f"shapes {e.shape} and {s.shape}."
        )
    if (is_bad := ~np.isfinite(e + s)).any():
        raise ValueError(f"strain or stress is NaN or infinite in row {is_bad.argmax()}.")
    if e.max() <= -e.min() or s.max() <= -s.min():
        raise ValueError("strain and stress must be those of tension, and so positive.")
    if e.max() > _LARGEST_STRAIN:
        raise ValueError(
            f"strain reaches {e.max():g}. If it is in percent, divide it by 100. If it and stress "
            "are swapped, swap them back."
        )
    return e, s


def _elastic_line(e: Array, s: Array) -> tuple[range, float, float, float]:
    """Its rows, its slope, its strain at zero stress, and the scatter of the strain about it."""
    highest = np.maximum.accumulate(s)

    def fitted(first: int, last: int) -> tuple[float, float]:
        compliance, toe = np.polyfit(s[first:last], e[first:last], 1)
        return compliance, toe

    def steepest(top: float) -> tuple[int, int]:
        """Of the stretches below a stress that each span a good part of it."""
        lows = top * np.linspace(0, 0.6, 25)
        ends = zip(*np.searchsorted(highest, [lows, lows + 0.35 * top]).tolist(), strict=True)
        spans = [(a, b) for a, b in ends if b - a >= 3 and fitted(a, b)[0] > 0]
        if not spans:
            raise ValueError("The record has too few rows in its elastic range to fit a line.")
        return min(spans, key=lambda span: fitted(*span)[0])

    # A first line gives the proof stress, below which the second one is sought.
    compliance, toe = fitted(*steepest(highest[-1]))
    beyond = (e - toe - compliance * s > _PROOF_STRAIN) & (highest > 0.1 * highest[-1])
    first, last = steepest(highest[beyond.argmax() if beyond.any() else -1])
    for _ in range(2):
        compliance, toe = fitted(first, last)
        miss = e - toe - compliance * s
        scatter = float(miss[first:last].std())
        # Average over some rows, so that a line does not creep along a gentle bend.
        width = 1 + (last - first) // 8
        is_off = (
            uniform_filter1d(miss, width, origin=(width - 1) // 2) > 3 * scatter / width**0.5 + 1e-9
        )
        is_toe = (
            uniform_filter1d(miss, width, origin=-(width // 2)) < -3 * scatter / width**0.5 - 1e-9
        )
        last += int(np.append(is_off[last:], True).argmax())
        first -= int(np.append(is_toe[:first][::-1], True).argmax())
    return range(first, last), 1 / compliance, float(toe), scatter


def _noise(values: Array) -> float:
    """The standard deviation of white noise on a smooth course."""
    return float(np.median(np.abs(np.diff(values, 2))) / 1.652) if len(values) > 2 else 0.0


def _averaged(plastic: Array, stress: Array) -> Array:
    """Means over ever more rows as the curve flattens, made to rise."""
    most = np.clip((_noise(stress) / (_SMOOTHNESS * stress.max())) ** 2, 1, 1 + len(stress) / 30)
    edges = [0]
    while edges[-1] < len(stress):
        edges.append(edges[-1] + int(min(1 + edges[-1] / 4, max(most, len(stress) / 200))))
    starts: Indices = np.array(edges[:-1])
    counts = np.diff(starts, append=len(stress))
    means = (np.add.reduceat(values, starts) / counts for values in (plastic, stress))
    strains, stresses = (isotonic_regression(values, weights=counts).x for values in means)
    return np.c_[strains, stresses][np.diff(strains, prepend=-np.inf) > 0]


def _first_yield(table: Array, last_elastic: float) -> float:
    """The curve's first segment taken back to zero strain, but not below a stress seen elastic."""
    (p, stress), slope = table[0], np.diff(table[:2, 1]) / np.diff(table[:2, 0])
    return float(np.clip(stress - p * slope.sum(), min(last_elastic, stress), stress))

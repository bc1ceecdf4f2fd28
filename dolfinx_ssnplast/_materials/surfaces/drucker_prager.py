"""The cone of Drucker and Prager."""

from dataclasses import dataclass

import numpy as np

from ..._runtime.arrays import Array, Indices, outer, row_dots, row_norms, rows_at, shifted
from ..behaviour import Setting
from ..coefficients import Coefficient
from ..models import MANDEL_IDENTITY, RADIUS_PER_STRESS, Model
from ..part import Range, parameter
from ..resistance import Resistance
from .flow import Flow, FlowRule, damped, yielding
from .surface import Surface

_RHO_FACTOR = 5.0
"""The pressure overshoots in early iterates, and a larger rho keeps points on the cone."""


@dataclass(frozen=True, eq=False)
class DruckerPrager(Surface):
    """von Mises stress + alpha tr(stress) <= yield stress, with associated flow.

    Attributes:
        alpha: From 0, which is von Mises, to below 1, where compression would never yield.
    """

    alpha: Coefficient = parameter(Range(lambda x: (x >= 0) & (x < 1), "from 0 to below 1"))

    changes_volume = True

    def flow_rule(self, model: Model) -> FlowRule:
        return _Cone(self.alpha * (MANDEL_IDENTITY @ model.embedding[:, -1]))


class _Cone(FlowRule):
    """phi(c) = sqrt(3/2) |all but the last of c| + slope * (the last)."""

    def __init__(self, slope: Array) -> None:
        self._slope = slope

    def equivalent_stress(self, c: Array) -> Array:
        return _phi(c, self._slope)

    def equivalent_strain(self, b: Array, at: Indices) -> tuple[Array, Array]:
        # Only the change of volume tells dp at the apex, but for a slim cone it tells it poorly.
        length, slope = row_norms(b[:, :-1]), np.broadcast_to(rows_at(self._slope, at), len(b))
        gradient = b * (RADIUS_PER_STRESS / length.clip(1e-300))[:, None]
        gradient[:, -1] = 0.0
        by_volume = b[:, -1] > slope * RADIUS_PER_STRESS * length * np.where(slope > 0.01, 0.5, 1)
        by_volume &= slope > 0
        gradient[by_volume] = 0.0
        gradient[by_volume, -1] = 1 / slope[by_volume]
        return row_dots(gradient, b), gradient

    def flow(self, b: Array, c: Array, resistance: Resistance, setting: Setting) -> Flow:
        rho = _RHO_FACTOR * setting.rho
        v = c + rho[:, None] * b
        trial = self.equivalent_stress(v)
        at = yielding(trial, resistance)
        c, v, trial, rho, resistance = c[at], v[at], trial[at], rho[at], resistance[at]
        slope, length = np.broadcast_to(rows_at(self._slope, at), len(at)), row_norms(v[:, :-1])
        stiffness = rho * (1.5 + slope**2)
        increment, modulus = resistance.balance(trial, stiffness)
        # Where that would take the deviator past zero, the stress ends at the apex.
        apex = np.flatnonzero((rho * increment > RADIUS_PER_STRESS * length) & (slope > 0))
        trial[apex] = (slope * v[:, -1])[apex]
        stiffness[apex] = (rho * slope**2)[apex]
        modulus = modulus.copy()
        increment[apex], modulus[apex] = resistance[apex].balance(trial[apex], stiffness[apex])
        reached = np.maximum(trial - stiffness * increment, resistance.initial)

        n = v / length.clip(1e-300)[:, None]
        n[:, -1] = n[apex] = 0.0
        kept = (1 - rho * increment / (RADIUS_PER_STRESS * length.clip(1e-300))).clip(0)
        best, normal = kept[:, None] * v, n / RADIUS_PER_STRESS
        best[:, -1], normal[:, -1] = v[:, -1] - rho * slope * increment, slope
        wanted = _phi(c, slope)
        if not setting.is_exact:
            modulus = resistance.stiffened(increment, reached, modulus, wanted)
        J = shifted(outer((1 - kept)[:, None] * n, n), kept)
        J[:, -1, -1] = 1.0
        J -= outer(normal * (rho / (stiffness + modulus))[:, None], normal)
        if not setting.is_exact:
            flow = v - best
            flow /= row_norms(flow).clip(1e-300)[:, None]
            inside = c * (reached / np.maximum(reached, wanted).clip(1e-300))[:, None]
            J = damped(J, flow, row_dots(best - inside, flow) / row_dots(v, flow).clip(1e-300))
            # The apex has no stiffness at all, so it gets some for as long as c is not there.
            lag = (row_norms(c - best) / row_norms(v))[apex].clip(0, 1)
            J[apex] = shifted(J[apex] * (1 - lag)[:, None, None], lag)
        return Flow.from_projection(at, increment, c, best, J, rho, reached + row_norms(best))


def _phi(c: Array, slope: Array) -> Array:
    return row_norms(c[:, :-1]) / RADIUS_PER_STRESS + slope * c[:, -1]

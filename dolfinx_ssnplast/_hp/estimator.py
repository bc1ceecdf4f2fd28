"""A residual estimator for the mixed problem. With k = 2 mu + H, every term is an energy:

    eta_T^2 = (h/p)^2 |f + div sigma|^2 / k  +  sum over faces (h/p) |jump of sigma n|^2 / k
              + |dev(sigma - H p) - lambda|^2 / k  +  |mu* - lambda|^2 / k
              + 0.01 integral of (sigma_y |p| - mu* : p),

where mu* is the projection of lambda + k p / 2 onto the yield surface. Two cells share
the term of the face between them. On the boundary, the jump is to the prescribed traction.
"""

import functools
import itertools

import numpy as np

from .._elements.bases import lagrange_basis
from .._elements.geometry import Metric
from .._elements.medium import Medium, constant_times, times
from .._elements.tables import Points, gauss_line, grid, lobatto_line
from .._materials.behaviour import History, Setting
from .._mechanics.body import Body
from .._mechanics.fields import Patch
from .._mechanics.laws import law_at
from .._runtime.arrays import Array, Indices, row_dots
from .._runtime.parallel import global_sum, shared_errors
from .forest import Forest
from .loads import Face, Loads, faces
from .modes import legendre
from .solution import HpSolution

_GAP_WEIGHT = 0.01
"""The last term is linear in the ripples of p near the front, where the others are quadratic. At
full weight it makes the estimate 5 to 37 times the error on the ring, and at this one 1 to 5."""


def estimate(
    body: Body, solution: HpSolution, loads: Loads, sizes: Array, dt: float | None
) -> Array:
    """eta_T^2 for every leaf, on every rank."""
    blocks, medium, numbering = body.blocks, body.medium, solution.numbering
    jumps = _Jumps(numbering.forest, int(numbering.degrees.max()) + 1)
    inner, moduli = np.zeros((2, len(sizes)))
    reach = sizes / numbering.degrees
    with shared_errors(body.comm):
        for batch, run in zip(body.space.batches, blocks.runs, strict=True):
            index, patch = batch.cells.index, solution.patch(batch.cells.index)
            k = (blocks.C_diagonal[run] / blocks.D[run]).reshape(len(index), -1).mean(axis=1)
            rule = _rule(batch.basis.dim, batch.basis.degree)
            metric, stress = Metric(batch.cells, rule, medium.model), patch.stress(medium, rule)
            force = _divergence(patch, medium, metric, rule, stress)
            if loads.body_force is not None:
                force += loads.body_force(batch.cells.positions(rule))
            multiplier = patch.interpolated(solution.at_gauss("c", index), rule)
            density = reach[index] ** 2 * _squared(force) / k
            setting = Setting(dt or 0.0, np.tile(k / 2, len(rule.weights)), True, blocks.cache)
            density += _plastic_terms(patch, medium, rule, stress, multiplier, k, setting)
            inner[index], moduli[index] = rule.weights @ (density * metric.volume), k
            jumps.add(patch, medium, loads)
    inner, moduli = global_sum(body.comm, [inner, moduli])
    return inner + reach * jumps.integrals() / moduli


@functools.cache
def _rule(dim: int, degree: int) -> Points:
    """The plastic terms vanish at the Gauss points of p, so they need another rule.

    This one reaches the boundary of the cell, and so sees a plastic zone that only grazes it.
    """
    points, weights = lobatto_line(degree + 3)
    return grid([points] * dim, [weights] * dim)


def _squared(vectors: Array) -> Array:
    return np.einsum("i...,i...->...", vectors, vectors)


def _divergence(patch: Patch, medium: Medium, metric: Metric, rule: Points, stress: Array) -> Array:
    """div sigma, from the polynomial through its values at the points of the rule."""
    model, gdim = medium.model, medium.model.gdim
    basis = lagrange_basis(patch.basis.cell, patch.basis.degree + 2)
    gradients = metric.gradients(basis.table(rule, metric.rows)(stress))
    divergence = np.einsum("sij,sjqc->iqc", model.strains[:, :gdim, :gdim], gradients[:, :gdim])
    if model.is_axisymmetric:
        over_r = np.einsum("sij,sqc->ijqc", model.strains, gradients[:, 2])
        divergence += [over_r[0, 0] - over_r[2, 2], over_r[0, 1]]
    return divergence


def _plastic_terms(
    patch: Patch,
    medium: Medium,
    rule: Points,
    stress: Array,
    multiplier: Array,
    k: Array,
    setting: Setting,
) -> Array:
    p = patch.interpolated(patch.p, rule)
    driving = constant_times(medium.model.Phi.T, stress) - times(
        medium.hardening(patch.cells, rule), p
    )
    b, c = (field.reshape(len(field), -1).T for field in (p, multiplier))
    rest = History.at_rest(*b.shape, medium.composition.state)
    miss, gap = law_at(medium, patch.cells, rule).increment(rest, setting).misfit(b, c)
    misses = _squared(driving - multiplier) + row_dots(miss, miss).reshape(p.shape[1:])
    return misses / k + _GAP_WEIGHT * gap.clip(0).reshape(p.shape[1:])


class _Jumps:
    """Sums sigma n over both sides of each face, at Gauss points in the frame of the face."""

    def __init__(self, forest: Forest, count: int) -> None:
        self._forest, self._count, self._faces = forest, count, faces(forest.dim)
        self._entities = [face.entity for face in self._faces]
        self._known, numbers = np.unique(forest.own.numbers[:, self._entities], return_inverse=True)
        self._numbers = numbers.reshape(len(forest), -1)
        # The components of the traction, then the weights of the rule.
        self._sums = np.zeros((len(self._known), forest.dim + 1, *(count,) * (forest.dim - 1)))

    def add(self, patch: Patch, medium: Medium, loads: Loads) -> None:
        forest, cells, model = self._forest, patch.cells, medium.model
        for f, face in enumerate(self._faces):
            rule = face.rule(self._count)
            normals, weights = face.measure(cells, rule, model)
            planar = model.strains[:, : forest.dim, : forest.dim]
            stress = np.tensordot(planar, patch.stress(medium, rule), (0, 0))
            traction = np.einsum("ijqc,jqc->iqc", stress, normals)
            for condition in loads.tractions:
                at = np.flatnonzero(condition.touches(forest, face, cells.index))
                if len(at):
                    traction[:, :, at] -= condition.field(cells[at].positions(rule))
            for condition in loads.displacements:
                held = np.outer(condition.field.given, condition.touches(forest, face, cells.index))
                traction *= ~held[:, None]
            values = np.concatenate([traction, weights[None]]).transpose(2, 0, 1)
            values = values.reshape(len(cells), *self._sums.shape[1:])
            values = self._oriented(values, cells.index, face)
            np.add.at(self._sums, self._numbers[cells.index, f], values)

    def _oriented(self, values: Array, index: Indices, face: Face) -> Array:
        own, along = self._forest.own, np.arange(face.dim) != face.axis
        flips, ranks = (array[index, face.entity][:, along] for array in (own.flips, own.ranks))
        for k, flipped in enumerate(flips.T):
            values[flipped] = np.flip(values[flipped], 2 + k)
        swapped = ranks[:, 0] > ranks[:, -1]
        values[swapped] = values[swapped].swapaxes(2, -1)
        return values

    def integrals(self) -> Array:
        """For each leaf, its share of the integrals of the squared jumps."""
        forest, sums = self._forest, global_sum(self._forest.roots.comm, self._sums)
        leaf, f = np.nonzero(forest.masters[:, self._entities] >= 0)
        entity = np.array(self._entities)[f]
        small = self._numbers[leaf, f]
        large = np.searchsorted(self._known, forest.masters[leaf, entity])
        # Both faces have one frame. The small one's midpoint is off centre along its axes only.
        shift = forest.own.midpoints[leaf, entity] - forest.parents.midpoints[leaf, entity]
        is_upper = shift[shift != 0].reshape(len(leaf), forest.dim - 1) > 0
        for halves in itertools.product((False, True), repeat=forest.dim - 1):
            chosen = (is_upper == halves).all(axis=1)
            traction = sums[large[chosen], :-1]
            for half in halves:  # Each product moves the axis that it has treated to the end.
                traction = np.tensordot(traction, _to_half(self._count, half), (2, 1))
            sums[small[chosen], :-1] += traction

        sides = np.bincount(self._numbers.ravel())  # Each has added its weights.
        flat = sums.reshape(len(sums), forest.dim + 1, -1)
        shares = ((flat[:, :-1] ** 2).sum(axis=1) * flat[:, -1]).sum(axis=1) / sides**2
        shares[small] /= 2
        shares[large] = 0.0
        np.add.at(shares, large, shares[small])
        return shares[self._numbers].sum(axis=1)


@functools.cache
def _to_half(count: int, is_upper: bool) -> Array:
    """Interpolates from the Gauss points of the line to those of one half of it."""
    x, weights = gauss_line(count)
    return legendre(count - 1, (x + is_upper) / 2) @ (legendre(count - 1, x).T * weights)

"""The integrals of a((u, p), (v, q)) over a batch of cells, by batched BLAS.

With w the quadrature weights, eps the strain operator and phi the basis of p,

    A = eps^T w C eps,    B = -eps^T w C Phi phi,    C = phi^T w (Phi^T C Phi + H) phi.
"""

import functools
from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .bases import plastic_basis
from .geometry import Metric, check_cells
from .medium import Medium, constant_times, times
from .space import Batch
from .tables import Points

_WORK_ENTRIES = 200_000
"""About the size of the arrays from which cell matrices are formed."""


class Integrals:
    """What the integrals over a batch share, whatever the basis of the displacement.

    Attributes:
        weights: Shape (points, cells).
        elasticity: Shape (s, s, points, cells).
        D: The D_i, shape (cells * n,), for n Gauss points in a cell.
        G: The blocks of G in the shape of `C_blocks()`, or None if they are zero.
    """

    def __init__(self, batch: Batch, medium: Medium, points: Points) -> None:
        self.cells, self.medium, self.model, self.points = batch.cells, medium, medium.model, points
        assert points.weights is not None
        check_cells(self.cells, points, self.model)
        medium.check(self.cells, points)
        self.metric = Metric(self.cells, points, self.model)
        self.weights = points.weights[:, None] * self.metric.volume
        self.elasticity = medium.elasticity(self.cells, points)
        basis = plastic_basis(batch.basis.cell, batch.basis.degree)
        self.n, self.phi = basis.size, basis.table(points)
        self.D = self.moments(self.weights[None])[:, 0]
        if (self.D <= 0).any():
            raise ValueError("The mesh has a cell so distorted that a weight D_i is not positive.")
        self.G: Array | None = None
        self._G_by_point: Array | None = None

    def moments(self, weighted: Array) -> Array:
        """(f, phi_i) from w f of shape (k, points, cells), to shape (cells * n, k)."""
        return self.phi.adjoint(weighted[:, None]).T.reshape(-1, len(weighted))

    def values(self, b: Array) -> Array:
        """The transpose of `moments`: sum_i b_i phi_i at the quadrature points."""
        return self.phi(np.ascontiguousarray(b.reshape(-1, self.n, b.shape[1]).T))[:, 0]

    def means(self, name: str) -> Array:
        """(f, phi_i) / D_i for a scalar coefficient f. For the yield radius that is sigma_i."""
        f = self.medium.sample(name, self.cells, self.points)
        if len(f) == 1:
            return np.broadcast_to(f[0], len(self.cells)).repeat(self.n)
        return self.moments((self.weights * f)[None])[:, 0] / self.D

    def stress(self, strain: Array) -> Array:
        """w C strain."""
        stress = times(self.elasticity, strain)
        stress *= self.weights
        return stress

    def plastic_strain(self, b: Array) -> Array:
        return constant_times(self.model.Phi, self.values(b))

    def plastic_force(self, stress: Array) -> Array:
        """-(sigma, Phi_k phi_i) from w sigma."""
        return self.moments(constant_times(-self.model.Phi.T, stress))

    def hardening_force(self, b: Array) -> Array:
        return self.moments(self.weights * times(self._hardening, self.values(b)))

    @functools.cached_property
    def _hardening(self) -> Array:
        return self.medium.hardening(self.cells, self.points)

    def C_blocks(self) -> Array:
        """C as blocks of points, shape (cells * n, L, L), if it has no others, else of cells."""
        Phi, n, L = self.model.Phi, self.n, self.model.block_size
        modulus = np.einsum("sk,stqc,tl->klqc", Phi, self.elasticity, Phi) + self._hardening
        density = modulus * self.weights
        diagonal = self.phi.squared.adjoint(density.reshape(L * L, 1, *self.weights.shape))
        blocks = np.ascontiguousarray(diagonal.T).reshape(-1, L, L)
        if n == 1:
            return blocks
        # One generic vector tells whether there is anything off the diagonal.
        probe = np.random.default_rng(0).uniform(1, 2, (len(blocks), L))
        exact = self.moments(times(density, self.values(probe)))
        error = np.abs(exact - np.einsum("ikl,il->ik", blocks, probe)).max(axis=1)
        if (error <= 2e-12 * np.abs(exact).max(axis=1)).all():
            return blocks
        phi = self.phi.dense[0]
        dense = (phi.T * density.transpose(3, 0, 1, 2)[:, :, :, None, :]) @ phi
        return dense.transpose(0, 3, 1, 4, 2).reshape(-1, n * L, n * L)

    def soften(self, G: Array | None) -> None:
        """Set G."""
        self.G = G if G is not None and G.any() else None
        self._G_by_point = None
        L = self.model.block_size
        if self.G is not None and self.G.shape[1] == L:
            by_cell = self.G.reshape(-1, self.n, L, L)
            self._G_by_point = np.ascontiguousarray(by_cell.transpose(2, 3, 1, 0))

    def relaxed(self, stress: Array) -> Array:
        """The plastic strain Phi phi G phi^T Phi^T with which the tangent answers w sigma."""
        assert self.G is not None
        force = self.phi.adjoint(constant_times(self.model.Phi.T, stress)[:, None])
        if self._G_by_point is not None:
            b = np.einsum("klnc,lnc->knc", self._G_by_point, force)
        else:
            b = self.G @ force.T.reshape(len(self.G), -1, 1)
            b = np.ascontiguousarray(b.reshape(force.T.shape).T)
        return constant_times(self.model.Phi, self.phi(b)[:, 0])


class Stiffness:
    """The cell matrices of A - B G B^T in one basis. It is a `CellOperator`.

    Args:
        integrals: The quadrature, material and G.
        batch: The same cells, with the basis of this or of a coarser space.
        is_elastic: Leave G out.
    """

    def __init__(self, integrals: Integrals, batch: Batch, is_elastic: bool = False) -> None:
        self.integrals, self._is_elastic = integrals, is_elastic
        self.dofs, self.interior = batch.dofs, batch.basis.interior
        self._table = batch.basis.table(integrals.points, integrals.metric.rows)
        self._symmetrizer = integrals.model.symmetrizer
        self._flat_symmetrizer = self._symmetrizer.reshape(len(self._symmetrizer), -1)

    def in_basis(self, batch: Batch, is_elastic: bool) -> "Stiffness":
        """The same form on another space, which makes it the Galerkin projection onto that."""
        return Stiffness(self.integrals, batch, is_elastic)

    def strain(self, u: Array) -> Array:
        """eps u, from shape (gdim, functions, cells) to (s, points, cells)."""
        gradients = self.integrals.metric.gradients(self._table(u))
        return constant_times(self._flat_symmetrizer, gradients.reshape(-1, *gradients.shape[2:]))

    def force(self, stress: Array) -> Array:
        """The transpose of `strain`."""
        fluxes = constant_times(self._flat_symmetrizer.T, stress)
        fluxes = fluxes.reshape(*self._symmetrizer.shape[1:], *stress.shape[1:])
        return self._table.adjoint(self.integrals.metric.gradients_adjoint(fluxes))

    def apply(self, values: Array) -> Array:
        integrals, strain = self.integrals, self.strain(values)
        stress = integrals.stress(strain)
        if integrals.G is not None and not self._is_elastic:
            stress -= integrals.stress(integrals.relaxed(stress))
        return self.force(stress)

    def diagonal(self) -> Array:
        """That of A."""
        integrals, E = self.integrals, self._symmetrizer
        inverse = integrals.metric.inverse
        acoustic = np.einsum("sij,stqc,tim->ijmqc", E, integrals.elasticity, E)
        half = np.einsum("ijmqc,lmqc->ijlqc", acoustic, inverse)
        density = np.einsum("kjqc,ijlqc->iklqc", inverse, half) * integrals.weights
        return self._table.squared.adjoint(density.reshape(len(density), -1, *density.shape[3:]))

    def matrices(self) -> Iterator[tuple[slice, Array]]:
        G = None if self._is_elastic else self.integrals.G
        for part, strain, stress in self._basis_responses():
            count, size = len(strain), strain.shape[-1]
            K = strain.reshape(count, -1, size).swapaxes(1, 2) @ stress.reshape(count, -1, size)
            if G is not None:
                blocks = G.reshape(self.dofs.shape[-1], -1, *G.shape[1:])[part]
                at = np.flatnonzero(blocks.any(axis=(1, 2, 3)))
                Bt = self._coupling(stress[at])
                G_Bt = blocks[at] @ Bt.reshape(len(at), *blocks.shape[1:3], size)
                # Perfect plasticity can make the tangent singular, and a preconditioner must not be.
                K[at] -= (1 - 1e-11) * Bt.swapaxes(1, 2) @ G_Bt.reshape(Bt.shape)
            yield part, K

    def couplings(self) -> Iterator[tuple[slice, Array]]:
        """The cell matrices of B^T, shape (cells, n L, gdim * functions), a few at a time."""
        for part, _, stress in self._basis_responses():
            yield part, self._coupling(stress)

    def _coupling(self, stress: Array) -> Array:
        integrals = self.integrals
        count, points, s, size = stress.shape
        moments = integrals.phi.dense[0].T @ stress.reshape(count, points, s * size)
        Bt = -integrals.model.Phi.T @ moments.reshape(count, integrals.n, s, size)
        return Bt.reshape(count, integrals.n * integrals.model.block_size, size)

    def _basis_responses(self) -> Iterator[tuple[slice, Array, Array]]:
        """eps and w C eps of each basis function, shape (cells, points, s, gdim * functions)."""
        integrals, table = self.integrals, self._table.dense.swapaxes(0, 1)
        gdim, functions, count = self.dofs.shape
        points, s = len(table), len(self._symmetrizer)
        step = max(_WORK_ENTRIES // (points * s * gdim * functions), 1)
        for start in range(0, count, step):
            part = slice(start, start + step)
            inverse, C, weights = (
                (array if array.shape[-1] == 1 else array[..., part]).T
                for array in (integrals.metric.inverse, integrals.elasticity, integrals.weights)
            )
            to_strain = self._symmetrizer.reshape(s * gdim, -1) @ inverse
            strain = (to_strain @ table).reshape(len(inverse), points, s, -1)
            yield part, strain, (C * weights[:, :, None, None]) @ strain

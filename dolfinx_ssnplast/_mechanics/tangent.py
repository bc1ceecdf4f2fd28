"""The condensed matrix A - B G B^T, and its coarser versions."""

import functools
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .._elements.kernels import Stiffness, compile_kernels, compile_matrices
from .._elements.space import Space
from .._linalg.exported import Exported
from .._linalg.low_order import LowOrder
from .._linalg.multigrid import Hierarchy, Multigrid
from .._linalg.operator import Operator
from .._linalg.petsc import Action
from .._linalg.restraint import Restraint
from .._runtime.arrays import Array, shifted
from .._runtime.parallel import anywhere

_PENALTY = 10.0
"""The stiffness by which a preconditioner holds a restrained node, over the diagonal of A."""


@dataclass(frozen=True)
class Extras:
    """What acts on a body besides its cells and its fixed unknowns.

    Attributes:
        springs: Between expanded arrays. Its values may change before an update.
        has_contact: Whether there are obstacles.
        has_friction: Whether any of them may have friction.
        fault: Why the supports cannot hold the body, or empty.
    """

    springs: sp.csr_array | None = None
    has_contact: bool = False
    has_friction: bool = False
    fault: str = ""


class Tangent:
    """A - B G B^T for the G that was set last."""

    def __init__(
        self, space: Space, kernels: Sequence[Stiffness], cache: Path, extras: Extras
    ) -> None:
        self.space, self._kernels, self._cache, self.extras = space, kernels, cache, extras
        self.operator = Operator(space.layout, kernels, extras.springs)
        self._matrices: list[weakref.ref[LowOrder]] = []
        compile_kernels(space.layout.comm, kernels, cache)
        if self.is_low_order:
            compile_matrices(space.layout.comm, kernels, cache)
        self.diagonal = self.operator.diagonal

    def update(self) -> bool:
        """Take note of new moduli, unless they are too new for smoothers without matrices."""
        diagonal = Operator(self.space.layout, self._kernels, self.extras.springs).diagonal
        ratio = diagonal / self.operator.diagonal
        if not self.is_low_order and anywhere(
            self.space.layout.comm, ((ratio < 0.5) | (ratio > 1.05)).any()
        ):
            return False
        self.diagonal = diagonal
        for matrix in filter(None, (reference() for reference in self._matrices)):
            matrix.forget_elasticity()
        return True

    def on(self, space: Space, is_elastic: bool) -> Operator:
        """The Galerkin projection of the tangent, or of A alone, onto a subspace."""
        pairs = zip(self._kernels, space.batches, strict=True)
        kernels = [Stiffness(kernel.integrals, batch, is_elastic) for kernel, batch in pairs]
        compile_kernels(space.layout.comm, kernels, self._cache)
        return Operator(space.layout, kernels, self.extras.springs)

    def set(self, G: Sequence[Array | None]) -> None:
        for kernel, blocks in zip(self._kernels, G, strict=True):
            kernel.integrals.soften(blocks)
        if "assembled" in vars(self):
            self.assembled.assemble()

    def __call__(self, x: Array) -> Array:
        """The product, in a work array."""
        return self.assembled(x) if "assembled" in vars(self) else self.operator(x)

    @property
    def is_low_order(self) -> bool:
        """Whether it is assembled: that is the cheaper way, or its supports need it."""
        return self.space.degree == 1 or not self.space.has_tensor_cells or self.has_extras

    @property
    def has_extras(self) -> bool:
        layout, extras = self.space.layout, self.extras
        return layout.nodal is not layout or extras.has_contact or extras.springs is not None

    def elastic_matrix(self) -> PETSc.Mat:
        elastic = self.on(self.space, is_elastic=True)
        return Exported(self._assembled(elastic))() if self.has_extras else elastic.assemble()

    def restrain(self, restraint: Restraint) -> Action:
        """Put a restraint into the matrix. Returns the product without its penalty."""
        block, nodes = self.space.layout.block, restraint.nodes
        stiffness = (self.diagonal * self.space.layout.free()).reshape(-1, block)[nodes].max(axis=1)
        penalty = _PENALTY * stiffness[:, None, None] * shifted(-restraint.loose, 1.0)
        self.assembled.stiffen(nodes, restraint.springs + penalty)

        def product(x: Array) -> Array:
            result = self.assembled(x).copy()
            held = np.einsum("nij,nj->ni", penalty, x.reshape(-1, block)[nodes])
            result.reshape(-1, block)[nodes] -= held
            return result

        return product

    @functools.cached_property
    def assembled(self) -> LowOrder:
        """It follows the tangent from its first use on."""
        return self._assembled(self.operator)

    def multigrid(self, is_elastic: bool) -> Multigrid:
        """A cycle through spaces of falling degree, for the tangent or for A alone."""
        if self.has_extras or (self.is_low_order and not is_elastic):
            return Multigrid(Hierarchy([], self.assembled, [], [], self.space.rigid_modes()))
        spaces, transfers, sweeps = [self.space], [], []
        while (degree := spaces[-1].degree) > 1:
            coarse, transfer = spaces[-1].coarsened(max(1, round(degree / 3)))
            spaces.append(coarse)
            transfers.append(transfer)
            sweeps.append(min(degree, 4))
        finest = self.on(self.space, is_elastic) if is_elastic else self.operator
        *operators, lowest = [finest, *(self.on(space, is_elastic) for space in spaces[1:])]
        lowest_matrix = self._assembled(lowest)
        hierarchy = Hierarchy(operators, lowest_matrix, transfers, sweeps, spaces[-1].rigid_modes())
        # The smoothers have to be built on A, which bounds every tangent that they will meet.
        G = [kernel.integrals.G for kernel in self._kernels]
        self.set([None] * len(G))
        try:
            return Multigrid(hierarchy)
        finally:
            self.set(G)

    def _assembled(self, operator: Operator) -> LowOrder:
        kernels = [cells for cells in operator.batches if isinstance(cells, Stiffness)]
        compile_matrices(operator.layout.comm, kernels, self._cache)
        self._matrices.append(weakref.ref(matrix := LowOrder(operator, self._cache)))
        return matrix

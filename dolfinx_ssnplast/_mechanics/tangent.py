"""The condensed matrix A - B G B^T, and its coarser versions."""

import functools
import weakref
from collections.abc import Sequence
from pathlib import Path

from .._elements.kernels import Stiffness, compile_kernels, compile_matrices
from .._elements.space import Space
from .._linalg.low_order import LowOrder
from .._linalg.multigrid import Hierarchy, Multigrid
from .._linalg.operator import Operator
from .._runtime.arrays import Array
from .._runtime.parallel import anywhere


class Tangent:
    """A - B G B^T for the G that was set last."""

    def __init__(self, space: Space, kernels: Sequence[Stiffness], cache: Path) -> None:
        self.space, self._kernels, self._cache = space, kernels, cache
        self.operator = Operator(space.layout, kernels)
        self._matrices: list[weakref.ref[LowOrder]] = []
        compile_kernels(space.layout.comm, kernels, cache)
        if self.is_low_order:
            compile_matrices(space.layout.comm, kernels, cache)
        self.diagonal = self.operator.diagonal

    def update(self) -> bool:
        """Take note of new moduli, unless they are too new for smoothers without matrices."""
        diagonal = Operator(self.space.layout, self._kernels).diagonal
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
        return Operator(space.layout, kernels)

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
        """Whether its matrix is cheaper to apply than its cells."""
        return self.space.degree == 1 or not self.space.has_tensor_cells

    @functools.cached_property
    def assembled(self) -> LowOrder:
        """It follows the tangent from its first use on."""
        return self._assembled(self.operator)

    def multigrid(self, is_elastic: bool) -> Multigrid:
        """A cycle through spaces of falling degree, for the tangent or for A alone."""
        if self.is_low_order and not is_elastic:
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

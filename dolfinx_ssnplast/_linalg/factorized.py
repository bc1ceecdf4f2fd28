"""A direct solver for an assembled operator of low degree."""

import numpy as np
from petsc4py import PETSc

from .._runtime.arrays import Array
from .low_order import LowOrder
from .options import Options
from .petsc import LinearSolveError, Product, direct_package, factorize_with, set_up


def has_single_precision() -> bool:
    """Whether PETSc can ask MUMPS for it. That this MUMPS has it shows only at its first use."""
    return direct_package() == "mumps" and PETSc.Sys.getVersion() >= (3, 24)


def factorization_price(operations_per_entry: float) -> float:
    """In iterations of multigrid, whose cost is that of the matrix's entries. It is measured."""
    return 12 + operations_per_entry / 110


class Factorized:
    """The inverse of a matrix as it was at the last `update`. All methods are collective.

    Args:
        source: The matrix.
        symmetric: Whether it is, and positive definite.
        is_rough: Work in single precision, which takes half the time and half the memory.
    """

    def __init__(self, source: LowOrder, symmetric: bool, is_rough: bool = False) -> None:
        self._source, self._symmetric, self._is_rough = source, symmetric, is_rough
        layout, matrix = source.layout, source.matrix
        self._pc = PETSc.PC().create(layout.comm)
        factorize_with(self._pc, symmetric)
        self._options = Options(values={"pc_precision": "single"} if is_rough else {})
        self._options.configure(self._pc)
        # Cholesky's method reads the upper triangle alone.
        block, numbers = matrix.block, matrix.nodes.numbers.astype(PETSc.IntType)
        pairs = numbers[matrix.rows], numbers[matrix.pattern.indices]
        self._entries = np.flatnonzero((pairs[0] <= pairs[1]) | (self._pc.getType() != "cholesky"))
        fixed = layout.numbering()[layout.fixed]
        rows, columns = (
            np.r_[(block * nodes[self._entries, None, None] + within).ravel(), fixed]
            for nodes, within in zip(pairs, np.indices((block, block), PETSc.IntType), strict=True)
        )
        self._matrix = PETSc.Mat().create(layout.comm)
        self._matrix.setSizes(((layout.size, None),) * 2, bsize=block)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(rows, columns)
        self.action = Product(self._pc.apply, *self._matrix.createVecs())
        self.update()
        self.rebuild_price = 10.0
        if direct_package() == "mumps":
            operations = self._pc.getFactorMatrix().getMumpsRinfog(3)
            # An iteration with the factors costs about two of multigrid.
            self.rebuild_price = factorization_price(operations / source.entries()) / 2

    def refresh(self) -> None:
        """Nothing is cheap enough."""

    def update(self) -> None:
        blocks, fixed = self._source.matrix.blocks, self._source.layout.fixed
        values: Array = np.r_[blocks.take(self._entries, axis=0).ravel(), np.ones(len(fixed))]
        self._matrix.setValuesCOO(values, PETSc.InsertMode.INSERT_VALUES)
        self._matrix.setOption(PETSc.Mat.Option.SPD, self._symmetric)
        self._pc.setOperators(self._matrix)
        try:
            with self._options.active():
                set_up(self._pc)
        except PETSc.Error:
            if not self._is_rough:
                raise
            raise LinearSolveError("this MUMPS has no single precision") from None

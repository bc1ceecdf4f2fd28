"""The choice of a solver for the condensed matrix."""

import functools
import math
from collections.abc import Callable, Sequence

from .._linalg.assembled import AssembledSolver, wants_matrix
from .._linalg.direct import Factorization
from .._linalg.factorized import Factorized, factorization_price, has_single_precision
from .._linalg.krylov import AdaptiveSolver, Ladder, Preconditioner
from .._linalg.multigrid import attach_modes
from .._linalg.options import Options, Symmetry
from .._linalg.petsc import direct_package
from .._runtime.arrays import Array
from .._semismooth.system import CondensedSolver
from .tangent import Tangent

_ALWAYS_FRESH_UP_TO = 1_500
"""Unknowns up to which a factorization costs no more than the iterations that it would save."""
_LOW_ORDER_DIRECT_UP_TO = 3_000
_MOST_FACTOR_ENTRIES = 1e9


def solver_for(tangent: Tangent, options: Options, symmetry: Symmetry) -> CondensedSolver:
    """The user's choice of solver, or else a direct one when small and multigrid when large."""
    space, layout = tangent.space, tangent.space.layout
    # From degree 10 on, the interiors of the cells cost more to eliminate than the skeleton.
    work = layout.global_size * max(1, space.degree / 10) ** 4
    is_small = work <= space.direct_up_to[layout.block]
    solve: Callable[[Array, float], tuple[Array, int]]
    if wants_matrix(options):
        solve = _with_matrix(tangent, AssembledSolver(layout.comm, options, symmetry, is_small))
    else:
        symmetric, always_fresh = (
            symmetry is Symmetry.FULL,
            layout.global_size <= _ALWAYS_FRESH_UP_TO,
        )
        factorizations: list[Callable[[], Preconditioner]]
        if tangent.is_low_order:
            is_small &= layout.global_size <= _LOW_ORDER_DIRECT_UP_TO
            kinds = [True] * (has_single_precision() and not is_small) + [False]
            factorizations = [functools.partial(_factorized, tangent, symmetric, k) for k in kinds]
        else:
            factorizations = [functools.partial(Factorization, tangent.operator, symmetric)]
        # Smoothing needs symmetry, so a tangent that is far from it gets the cycle of A.
        multigrid = functools.partial(_multigrid, tangent, symmetry is Symmetry.NONE)
        ladder = Ladder(None if is_small else multigrid, factorizations)
        solve = AdaptiveSolver(layout, tangent, ladder, options, symmetric, always_fresh).solve

    def solve_condensed(G: Sequence[Array], rhs: Array, rtol: float) -> tuple[Array, int]:
        tangent.set(G)
        return solve(rhs, rtol)

    return solve_condensed


def _factorized(tangent: Tangent, symmetric: bool, is_rough: bool) -> Factorized:
    return Factorized(tangent.assembled, symmetric, is_rough)


def _multigrid(tangent: Tangent, is_elastic: bool) -> tuple[Preconditioner, float]:
    """A cycle, and about how many of its iterations take as long as one factorization.

    For n unknowns and a separator of s, nested dissection takes about n s^1.5 operations in 3D and
    n s in 2D. A thin wall has a far shorter separator than a solid of as many unknowns. The
    constants are measured.
    """
    cycle, layout = tangent.multigrid(is_elastic), tangent.space.layout
    n, dim, s = layout.global_size, layout.block, cycle.separator()
    entries = 14 * n * s**0.5 if dim == 3 else 9 * n * math.log2(max(s, 2))
    # Without a parallel package, each rank would factorize the whole matrix.
    if entries > _MOST_FACTOR_ENTRIES / (1 if direct_package() else 100):
        return cycle, math.inf
    if tangent.is_low_order:
        operations = 12 * n * s**1.5 if dim == 3 else 100 * n * s
        return cycle, factorization_price(operations / tangent.assembled.entries())
    # Eliminating the interior of a cell takes the cube of its size.
    interiors = 7e-5 * (dim * (tangent.space.degree + 1) ** dim) ** 2
    return cycle, 8 + (s / 20 if dim == 2 else s**1.5 / 900) + interiors


def _with_matrix(
    tangent: Tangent, solver: AssembledSolver
) -> Callable[[Array, float], tuple[Array, int]]:
    assembler, modes = tangent.operator.assembler(), tangent.space.rigid_modes()

    def solve(rhs: Array, rtol: float) -> tuple[Array, int]:
        matrix = tangent.operator.assemble(assembler)
        attach_modes(tangent.space.layout.comm, matrix, modes)
        return solver.solve(matrix, rhs, rtol)

    return solve

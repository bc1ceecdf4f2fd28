"""The function F, and how large it is."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._runtime.arrays import Array, row_dots, row_norms
from .._runtime.parallel import global_sum, shared_errors
from .system import Blocks, Law, Load, Unknowns

ROUND_OFF = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Evaluation:
    """F = (r1, r2, S) and the blocks X and Y at one point x.

    Attributes:
        merit: 1/2 |F|^2.
        norm: The unit-free norm of F.
        law_norm: The share of S in it.
        noise: The norm that round-off in x alone would cause.
    """

    x: Unknowns
    r1: Array
    r2: Array
    S: Array
    X: Array
    Y: Array
    merit: float
    norm: float
    law_norm: float
    noise: float


def evaluate(blocks: Blocks, load: Load, law: Law, x: Unknowns) -> Evaluation:
    """Evaluate F, and measure it.

    The Euclidean norm adds forces to squared stresses. The unit-free norm turns each term into
    an energy instead: r1 by the diagonal of A, r2 by that of C, and S by the change in c that
    would cancel it. It is the same in any units and for any scaling of the law.
    """
    r1, r2 = blocks.times_E(x.a, x.b)
    r1 += load.l
    r2 += blocks.D[:, None] * x.c + load.m
    S, X, Y = call_law(blocks.comm, law, x.b, x.c)

    modulus = blocks.C_diagonal / blocks.D
    c_weight = blocks.D / modulus
    flat = (len(S), S.shape[1] ** 2)
    slope = row_norms(Y.reshape(flat)) + row_norms(X.reshape(flat)) / modulus
    slope[slope == 0] = 1.0
    r2_squared, S_squared = row_dots(r2, r2), row_dots(S, S)
    merit, linear, nonlinear, size = global_sum(
        blocks.comm,
        [
            r1 @ r1 + r2_squared.sum() + S_squared.sum(),
            r1 @ (r1 / blocks.A_diagonal) + r2_squared @ (1 / blocks.C_diagonal),
            S_squared @ (c_weight / slope**2),
            x.a @ (blocks.A_diagonal * x.a)
            + row_dots(x.b, x.b) @ blocks.C_diagonal
            + row_dots(x.c, x.c) @ c_weight,
        ],
    ).tolist()
    norm = (linear + nonlinear) ** 0.5
    return Evaluation(x, r1, r2, S, X, Y, merit / 2, norm, nonlinear**0.5, ROUND_OFF * size**0.5)


def call_law(comm: MPI.Intracomm, law: Law, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """Call a law, and make sure of the shapes that it returns."""
    shapes = (b.shape, (*b.shape, b.shape[1]), (*b.shape, b.shape[1]))
    with shared_errors(comm):
        # A rank without points spares the law the case of empty arrays.
        values = law(_read_only(b), _read_only(c)) if len(b) else tuple(map(np.zeros, shapes))
        if not (isinstance(values, tuple | list) and len(values) == 3):
            raise TypeError("The law must return the three arrays S, X and Y.")
        S, X, Y = (np.asarray(value, dtype=float) for value in values)
        for name, value, shape in zip("SXY", (S, X, Y), shapes, strict=True):
            if value.shape != shape:
                raise ValueError(f"The law returned {name} of shape {value.shape}, not {shape}.")
    return S, X, Y


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view

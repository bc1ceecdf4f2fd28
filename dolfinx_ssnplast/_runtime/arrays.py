"""Names for the array types, and the few array helpers that every layer uses."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[np.float64]
Indices = npt.NDArray[np.integer[Any]]
Mask = npt.NDArray[np.bool_]


def row_dots(x: Array, y: Array) -> Array:
    """The products x_i . y_i of two arrays of shape (n, L)."""
    return np.einsum("ik,ik->i", x, y)


def row_norms(x: Array) -> Array:
    """The Euclidean norms |x_i| of an array of shape (n, L)."""
    return np.sqrt(row_dots(x, x))


def joined(parts: Iterable[npt.NDArray[Any]], *tail: int, dtype: Any = float) -> npt.NDArray[Any]:
    """Concatenate arrays of shape (n, *tail), of which a rank without cells has none."""
    return np.concatenate([np.empty((0, *tail), dtype), *parts], dtype=dtype)


def is_number(value: object) -> bool:
    """Whether this is a real number, of Python's or NumPy's, and no truth value."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_integer(value: object) -> bool:
    """Whether this is a whole number, of Python's or NumPy's, and no truth value."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)

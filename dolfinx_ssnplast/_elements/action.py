"""The Python side of action.c, which applies the blocks of a batch of cells without matrices."""

import ctypes
import functools
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from .._runtime.arrays import Array, Indices
from .._runtime.jit import specialized
from .models import Model
from .tables import Points, Table

LANES = 8


def _in_groups(array: npt.NDArray[Any], fill: str = "edge") -> npt.NDArray[Any]:
    """Split the last axis, that of the cells, into a first one of groups and a last of lanes."""
    if missing := -array.shape[-1] % LANES:
        filler = array[..., -1:].repeat(missing, axis=-1) * (fill == "edge")
        array = np.concatenate([array, filler], axis=-1)
    groups = array.reshape(*array.shape[:-1], -1, LANES)
    return np.ascontiguousarray(np.moveaxis(groups, -2, 0))


class Field(ctypes.Structure):
    """Values of shape (..., points, cells), in the layout of the kernel."""

    _fields_ = (("values", ctypes.c_void_p), ("group", ctypes.c_int64), ("point", ctypes.c_int64))

    def __init__(self, values: Array, fill: str = "edge") -> None:
        self._array = array = _in_groups(np.moveaxis(values, -2, 0), fill)
        strides = [array.strides[k] // (8 * LANES) * (array.shape[k] > 1) for k in (0, 1)]
        super().__init__(array.ctypes.data, *strides)


class Softening(ctypes.Structure):
    """The blocks of G on a batch of so many cells, in the layout of the kernel."""

    _fields_ = (("groups", ctypes.c_void_p), ("size", ctypes.c_int64))

    def __init__(self, G: Array, cells: int) -> None:
        self._array = array = _in_groups(G.reshape(cells, -1).T)
        addresses = array.ctypes.data + array.strides[0] * np.arange(len(array), dtype=np.uintp)
        self._addresses = addresses * array.reshape(len(array), -1).any(axis=1)
        super().__init__(self._addresses.ctypes.data, G.shape[1])


class _Batch(ctypes.Structure):
    _fields_ = (
        ("cells", ctypes.c_int64),
        ("nodes", ctypes.c_void_p),
        *((name, Field) for name in ("volume", "inverse", "elasticity")),
    )


@functools.lru_cache(maxsize=256)
def _source(model: Model, table: Table, phi: Table, rule: Points, varies: bool) -> str:
    # Rounding makes entries equal that are so in theory, and the compiler then shares their work.
    factors, phi_factors = (np.round(t.factors, 15) for t in (table, phi))
    (rows, axes, points, functions), s = factors.shape, len(model.symmetrizer)
    sizes = {"LANES": LANES, "GDIM": model.gdim, "ROWS": rows, "S": s, "L": model.block_size}
    sizes |= {"AXES": axes, "N1": functions, "M1": phi_factors.shape[-1], "Q1": points}
    sizes["VARIES"] = int(varies)
    tables = {"U_TABLE": factors.reshape(rows, -1), "B_TABLE": phi_factors.ravel()}
    tables |= {"WEIGHTS": rule.weights, "SYMMETRIZER": model.symmetrizer, "PHI": model.Phi}
    return specialized(Path(__file__), **sizes, **tables)


class Action:
    """The kernel for one batch. It can be called once it has the `library` of its `source`.

    Args:
        model: The kinematic model.
        nodes: Shape (functions, cells).
        table: The derivatives of the displacement's basis.
        phi: The values of the basis of p.
        rule: The points of both tables, with their weights.
        fields: The volume, the inverse Jacobian and the elasticity.
    """

    def __init__(
        self,
        model: Model,
        nodes: Indices,
        table: Table,
        phi: Table,
        rule: Points,
        fields: tuple[Field, Field, Field],
    ) -> None:
        self.source = _source(model, table, phi, rule, any(field.point for field in fields))
        self.library: ctypes.CDLL
        # C has only the addresses, so the arrays are kept here.
        self._nodes, self._fields = _in_groups(nodes.astype(np.int32)), fields
        self._batch = ctypes.pointer(_Batch(nodes.shape[1], self._nodes.ctypes.data, *fields))

    def __call__(
        self,
        u: Array | None = None,
        *,
        b: Array | None = None,
        G: Softening | None = None,
        initial: Field | None = None,
        force: Array | None = None,
        moments: Array | None = None,
        peak: Array | None = None,
    ) -> None:
        """Add A u + B b, or (A - B G B^T) u, to `force`, and put B^T u into `moments`.

        `u` and `force` are expanded arrays. `peak` is raised to the largest squared strain.
        """
        structures = (None if s is None else ctypes.byref(s) for s in (G, initial))
        outputs = map(_address, (force, moments, peak))
        if self.library.action(self._batch, _address(u), _address(b), *structures, *outputs):
            raise MemoryError("The cell kernel could not allocate its work space.")


def _address(array: Array | None) -> Any:
    # This refuses an array that is not contiguous, and is the quickest way to a pointer.
    return None if array is None else ctypes.byref(ctypes.c_double.from_buffer(array))

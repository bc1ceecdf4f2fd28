"""Compiling small C sources into DOLFINx's cache, and passing arrays to them."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import jit

from .arrays import Array
from .parallel import shared_errors

_FLAGS = [
    "-std=gnu11",
    "-O2",
    "-ffp-contract=fast",
    "-fno-signed-zeros",
    "-fno-strict-aliasing",
    "-fPIC",
    "-shared",
    "-w",
]
_loaded: dict[str, ctypes.CDLL] = {}


def cache_folder(jit_options: Mapping[str, Any] | None = None) -> Path:
    """Where DOLFINx keeps compiled code. The loader would search for a name without a folder."""
    return Path(jit.get_options(dict(jit_options or {}))["cache_dir"]).resolve()


def specialized(module: Path, *headers: str, **constants: int | Array) -> str:
    """The C file beside a module, after these sizes and tables, and these headers beside it."""
    lines = []
    for name, value in constants.items():
        if isinstance(value, int):
            lines.append(f"#define {name} {value}")
        else:
            shape = "".join(f"[{n}]" for n in value.shape)
            entries = str(value.tolist()).replace("[", "{").replace("]", "}")
            lines.append(f"static const double {name}{shape} = {entries};")
    files = [Path(__file__).with_name("prelude.h"), *map(module.with_name, headers)]
    return "\n".join([*lines, *(file.read_text() for file in [*files, module.with_suffix(".c")])])


def library(comm: MPI.Intracomm, source: str, cache: Path) -> ctypes.CDLL:
    """Load a source that all ranks want."""
    return libraries(comm, [source], cache)[source]


def libraries(comm: MPI.Intracomm, sources: Iterable[str], cache: Path) -> dict[str, ctypes.CDLL]:
    """Load this rank's sources. Rank 0 goes first, and compiles for all that share its cache."""
    wanted = set(sources)
    missing = wanted - _loaded.keys()
    everyone = set().union(*comm.allgather(missing))
    if everyone:
        with shared_errors(comm):
            for source in everyone if comm.rank == 0 else ():
                _compiled(source, cache)
        with shared_errors(comm):
            _loaded.update({s: ctypes.CDLL(str(_compiled(s, cache))) for s in missing})
    return {source: _loaded[source] for source in wanted}


def pointer(array: npt.NDArray[Any] | None) -> Any:
    """To the entries as C has them: int32 or double. The pointer keeps a copy alive."""
    if array is None or not array.size:
        return None
    array = np.ascontiguousarray(array, np.int32 if array.dtype.kind == "i" else float)
    if array.flags.writeable:  # This way is the quicker by far.
        return ctypes.byref(ctypes.c_char.from_buffer(array))
    return array.ctypes.data_as(ctypes.c_void_p)


class Pattern:
    """The pattern of a CSR or BSR matrix, as an argument for C."""

    class _Fields(ctypes.Structure):
        _fields_ = (
            ("rows", ctypes.c_int64),
            ("starts", ctypes.c_void_p),
            ("columns", ctypes.c_void_p),
        )

    def __init__(self, matrix: sp.csr_array | sp.bsr_array) -> None:
        self._arrays = pointer(matrix.indptr), pointer(matrix.indices)
        addresses = (ctypes.cast(array, ctypes.c_void_p) for array in self._arrays)
        fields = self._Fields(len(matrix.indptr) - 1, *addresses)
        self._as_parameter_ = ctypes.byref(fields)


@functools.cache
def _processor() -> str:
    """What code for this processor may rely on. A cluster's nodes can differ and share a cache."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine() + (features or platform.node())


def _compiled(source: str, cache: Path) -> Path:
    key = hashlib.sha256("".join([source, _processor(), *_FLAGS]).encode()).hexdigest()[:24]
    library = cache / f"ssnplast_{key}.so"
    if library.exists():
        return library
    cache.mkdir(parents=True, exist_ok=True)
    partial = library.with_suffix(f".{uuid.uuid4().hex}")
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    for tuning in (["-march=native"], []):  # Not every compiler knows the first.
        command = [*compiler, *_FLAGS, *tuning, "-x", "c", "-", "-o", str(partial)]
        try:
            subprocess.run(command, input=source, text=True, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            complaint = getattr(error, "stderr", error)
        else:
            return partial.replace(library)
    raise RuntimeError(
        f"{compiler[0]} cannot compile a kernel. Set CC to GCC or Clang.\n{complaint}"
    )

"""PETSc options that stay out of the global database except while they are in use."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc

_serial_numbers = itertools.count()


class Options:
    """A prefix and the options under it. Those on the command line count too."""

    def __init__(self, prefix: str | None = None, values: Mapping[str, Any] | None = None) -> None:
        if prefix is not None and not (isinstance(prefix, str) and prefix[:1].isalpha()):
            raise ValueError(f"petsc_options_prefix must start with a letter, not be {prefix!r}.")
        if values is not None and not isinstance(values, Mapping):
            raise TypeError(f"petsc_options must be a dict, not a {type(values).__name__}.")
        self.prefix = prefix or f"ssnplast{next(_serial_numbers)}_"
        self._values = {str(key).lstrip("-"): value for key, value in (values or {}).items()}
        self._unused = set(self._values)

    def given(self) -> dict[str, Any]:
        """All options under the prefix, by their names without it."""
        return PETSc.Options(self.prefix).getAll() | self._values

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Put the options into the database, and restore it afterwards."""
        database = PETSc.Options(self.prefix)
        before = database.getAll()
        for key, value in self._values.items():
            database[key] = value
        try:
            yield
        finally:
            for key in self._values:
                if database.used(self.prefix + key):
                    self._unused.discard(key)
                del database[key]
                if key in before:
                    database[key] = before[key]

    def configure(self, solver: PETSc.SNES | PETSc.KSP | PETSc.PC) -> None:
        """Apply the options to a PETSc solver."""
        solver.setOptionsPrefix(self.prefix)
        with self.active():
            try:
                solver.setFromOptions()
            except PETSc.Error as error:
                raise ValueError(f"PETSc rejects petsc_options={self.given()}: {error}") from None

    def warn_of_unused(self) -> None:
        """Point out, once, the options that PETSc has never asked for."""
        if self._unused:
            names = ", ".join(sorted(self._unused))
            self._unused.clear()
            warnings.warn(f"These petsc_options had no effect: {names}.", stacklevel=4)

"""Compilation: options, the on-disk cache and the notice on first use.

numba is imported only to compile, so the estimators that need no solver work without it.
"""

from __future__ import annotations

import functools
import hashlib
import importlib.metadata
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from panel_trop.exceptions import PanelError

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "no_rewrites": True,  # they serve array expressions, which no kernel has
}
_OTHERS = "adaptive, sdid, sc, difp or did"
_NO_JIT = (
    "NUMBA_DISABLE_JIT is set, and the solver of TROP and matrix completion runs only when it is "
    f"compiled. Unset it before Python starts, or use {_OTHERS}."
)
_kernels: list[Callable[..., Any]] = []  # those that numba has not been told of

# A fork copies no thread, so one during a compilation would leave numba's locks held for ever.
_compiling = threading.Lock()
if sys.platform != "win32":
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


def kernel(function: F) -> F:
    """Mark a function that only compiled code calls. It cannot allocate."""
    _kernels.append(function)
    return function


def _teach_numba() -> None:
    """Register our types and kernels."""
    from numba.extending import register_jitable

    import panel_trop.solver.lowering  # noqa: F401 (importing registers them)

    while _kernels:
        register_jitable(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(_kernels.pop())


def _cannot_compile(cause: Exception) -> PanelError:
    try:
        numba = f"numba {importlib.metadata.version('numba')}"
    except importlib.metadata.PackageNotFoundError:
        numba = "numba, which is not installed,"
    reason = next(iter(str(cause).strip().splitlines()), "")
    error = PanelError(
        f"{numba} cannot compile the solver of TROP and matrix completion "
        f"({type(cause).__name__}: {reason}). Install another version of numba, from 0.61 on, or "
        f"use {_OTHERS}, which do not need it."
    )
    error.__cause__ = cause
    return error


@functools.cache
def _source_digest(own: str) -> str:
    """Hash the solver and an entry point's folder: numba alone would notice only its `own` file."""
    digest = hashlib.sha256()
    for path in sorted({p for file in (__file__, own) for p in Path(file).parent.glob("*.py")}):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@functools.cache
def _announce(notice: str) -> None:
    print(f"panel-trop: {notice}", file=sys.stderr, flush=True)


def _announcer(notice: str) -> Any:
    """Return a context that prints the notice if a compilation starts. A cached one never does."""
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, _: object) -> None:
            if notice:
                _announce(notice)

        def on_end(self, _: object) -> None:
            """Nothing is said at the end."""

    return event.install_listener("numba:compile", Announcer())


class EntryPoint:
    """A function that Python calls: one signature, cached on disk, run without the GIL.

    It compiles on a background thread, so Ctrl-C interrupts the wait. The wait holds no lock,
    which the interrupt could leave held. One that is slow to compile has a `notice`.
    """

    def __init__(self, function: Callable[..., Any], signature: str, notice: str = "") -> None:
        self._notice = notice
        self._function = function
        self._signature = signature
        self._compiled: Any = None  # the function, or the error that prevented it

    def _build(self) -> Any:
        _teach_numba()
        import numba
        from numba.core.caching import FunctionCache

        digest = _source_digest(self._function.__code__.co_filename)
        self._function.__qualname__ = f"{self._function.__name__}_{digest}"
        compile_ = functools.partial(numba.njit, self._signature, nogil=True, **_OPTIONS)
        with _announcer(self._notice):
            for afresh in (False, True):
                # A damaged file can raise nearly anything, and so can a folder that cannot hold it.
                with suppress(Exception):
                    if afresh:
                        FunctionCache(self._function).flush()
                    return compile_(cache=True)(self._function)
            return compile_(cache=False)(self._function)

    def _compile(self) -> None:
        with _compiling:
            try:
                if self._compiled is None:  # or else an earlier thread has done it
                    self._compiled = self._build()
            except Exception as error:
                self._compiled = _cannot_compile(error)

    def load(self) -> Any:
        """Return the compiled function, from the cache if it is there."""
        if callable(self._compiled):
            return self._compiled
        if self._compiled is None and self._notice:
            try:
                disabled = importlib.import_module("numba").config.DISABLE_JIT
            except Exception as error:
                raise _cannot_compile(error) from error
            if disabled:  # our vector types exist only in LLVM
                raise PanelError(_NO_JIT)
        threading.Thread(target=self._compile, daemon=True).start()
        while self._compiled is None:
            time.sleep(0.02)
        if isinstance(self._compiled, Exception):
            raise self._compiled
        return self._compiled

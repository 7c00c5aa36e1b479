"""Compilation: options, the on-disk cache and the notice on first use."""

from __future__ import annotations

import functools
import hashlib
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from panel_trop.exceptions import PanelError

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_NOTICE = "panel-trop: compiling the solver. This happens once and takes about 20 seconds."
_NO_JIT = (
    "NUMBA_DISABLE_JIT is set, and the solver of TROP and matrix completion runs only when it is "
    "compiled. Unset it before Python starts, or use adaptive, sdid, sc, difp or did."
)
_lock = threading.Lock()


def kernel(function: F) -> F:
    """Mark a function that only compiled code calls. It cannot allocate."""
    decorate = register_jitable(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)
    return cast(F, decorate(function))


@functools.cache
def _source_digest() -> str:
    """Hash the whole solver: numba alone would notice edits to an entry point's own file only."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class _Announcer(event.Listener):
    """Prints the notice when a compilation starts, which a cached solver never does."""

    def __init__(self, pending: bool) -> None:
        self._pending = pending

    def on_start(self, _: object) -> None:
        if self._pending:
            self._pending = False
            print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, _: object) -> None:
        """Nothing is said at the end."""


class EntryPoint:
    """A function that Python calls: one signature, cached on disk, run without the GIL.

    It compiles on a background thread, so Ctrl-C interrupts the wait. The wait holds no lock,
    which the interrupt could leave held.
    """

    def __init__(self, function: Callable[..., Any], signature: str, slow: bool = False) -> None:
        self._slow = slow
        self._function = function
        self._signature = signature
        self._compiled: Any = None  # the function, or the error that prevented it
        self._begun = False

    def _compile(self) -> None:
        self._function.__qualname__ = f"{self._function.__name__}_{_source_digest()}"
        compile_ = functools.partial(numba.njit, self._signature, nogil=True, **_OPTIONS)
        with event.install_listener("numba:compile", _Announcer(self._slow)):
            for attempt in ("cached", "afresh", "uncached"):
                try:
                    if attempt == "afresh":  # a damaged file can raise nearly anything
                        FunctionCache(self._function).flush()
                    self._compiled = compile_(cache=attempt != "uncached")(self._function)
                    return
                except Exception as error:  # or no folder can hold the cache
                    failure = error
        self._compiled = failure

    def load(self) -> Any:
        """Return the compiled function, from the cache if it is there."""
        if self._slow and numba.config.DISABLE_JIT and self._compiled is None:
            raise PanelError(_NO_JIT)  # its vector types exist only in LLVM
        with _lock:
            if not self._begun:
                threading.Thread(target=self._compile, daemon=True).start()
                self._begun = True
        while self._compiled is None:
            time.sleep(0.02)
        if isinstance(self._compiled, Exception):
            raise self._compiled
        return self._compiled

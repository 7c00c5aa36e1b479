"""The numba types that the kernels are written in.

A ``Vec`` is eight doubles that LLVM maps to the machine's vector registers. A ``Buffer`` is a
pointer and a row stride, indexed as ``a[i]`` or ``a[i, j]``. The panels are so small that
loops over ordinary arrays spend most of their time in the vectoriser's prologues, and take
several times longer to compile.

Rows of a buffer are padded to a multiple of `LANES`, so a kernel always loads whole vectors.
Nothing checks bounds. Here the functions are only names; `lowering` gives them their meaning.
"""

from __future__ import annotations

from typing import Any, TypeAlias

LANES = 8

Buffer: TypeAlias = Any
IntegerBuffer: TypeAlias = Any
Vec: TypeAlias = Any


def builtin(name: str) -> Any:
    """Return a new name for compiled code to call."""

    def compiled_only(*args: Any) -> Any:
        raise TypeError(f"{name}() exists only in compiled code.")

    compiled_only.__name__ = compiled_only.__qualname__ = name
    return compiled_only


#: ``load(a, i, j)`` is ``a[i, j:j + LANES]``; ``store(a, i, j, v)`` assigns to it.
load = builtin("load")
store = builtin("store")
#: A number in every lane, and the larger of two vectors in each.
splat = builtin("splat")
maximum = builtin("maximum")
#: The sum, and the largest, of the lanes.
total = builtin("total")
peak = builtin("peak")
#: Two vectors, after the first's odd blocks of so many lanes trade places with the second's even.
trade_ones, trade_twos, trade_fours = (builtin(f"trade_{k}") for k in ("ones", "twos", "fours"))
#: ``splice(a, b, k)`` is `a` in the first `k` lanes, and `b` in the rest.
splice = builtin("splice")
#: ``has_avx512()`` is settled when compiling. With it the registers hold a dozen vectors.
has_avx512 = builtin("has_avx512")
#: ``stride(a)`` is the distance from one row to the next.
stride = builtin("stride")
#: ``window(a, i, j)`` is ``a[i:, j:]``.
window = builtin("window")
#: A C-contiguous array as a buffer. Leading axes are merged into the rows.
view = builtin("view")

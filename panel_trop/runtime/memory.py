"""Work that an unchanging object does once."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Remembers:
    """Each class declares its own field `_memory`, and so decides whether its copies share it."""

    _memory: dict[Hashable, Any]

    def remember(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return ``build()``, which is called only the first time that `key` is asked for."""
        if key not in self._memory:
            self._memory[key] = build()
        value: T = self._memory[key]
        return value

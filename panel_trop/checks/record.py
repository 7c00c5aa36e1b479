"""How the result of a test prints."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, cast


class Record:
    """A dataclass that shows its numbers to four digits, so that they fit on a line."""

    def __repr__(self) -> str:
        values = {f.name: getattr(self, f.name) for f in fields(cast(Any, self)) if f.repr}
        shown = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in values.items())
        return f"{type(self).__name__}({', '.join(shown)})"

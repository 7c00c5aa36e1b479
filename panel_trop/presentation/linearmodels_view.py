"""A `PanelResults` in name only. It is imported on first use, because linearmodels is slow to."""

from __future__ import annotations

from typing import Any

from linearmodels.panel.results import PanelResults


class ComparableResults(PanelResults):
    """Holds what ``linearmodels.panel.compare`` reads, and nothing else."""

    def __init__(self, values: dict[str, Any]) -> None:
        self._values = values

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("__") or name == "_values":
            return object.__getattribute__(self, name)
        if name not in self._values:
            raise AttributeError(
                f"This object is for linearmodels.panel.compare, and has no {name!r}. "
                "Read the panel-trop result itself."
            )
        return self._values[name]

    def __repr__(self) -> str:
        return f"<{self._values['name']} result for linearmodels.panel.compare>"

    __str__ = __repr__

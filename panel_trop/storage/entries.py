"""What ties a file's fixed names to the attributes of the day, and warnings as plain data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from panel_trop import exceptions
from panel_trop.exceptions import PanelTropWarning
from panel_trop.storage.archive import Document


class Entries:
    """Names in a file, each with the attribute that it holds.

    The names are part of the format. When an attribute is renamed, pass ``name="attribute"``.
    """

    def __init__(self, *same: str, **attributes: str) -> None:
        self._attributes = {name: name for name in same} | attributes

    def dump(self, owner: object) -> Document:
        return {name: getattr(owner, attribute) for name, attribute in self._attributes.items()}

    def load(self, stored: Document) -> dict[str, Any]:
        """Return the keywords that make the owner again."""
        return {attribute: stored[name] for name, attribute in self._attributes.items()}


def dump_warnings(notices: Iterable[PanelTropWarning]) -> list[Document]:
    return [{"category": type(notice).__name__, "message": str(notice)} for notice in notices]


def load_warnings(stored: Iterable[Document]) -> tuple[PanelTropWarning, ...]:
    known = {
        name: cls
        for name, cls in vars(exceptions).items()
        if isinstance(cls, type) and issubclass(cls, PanelTropWarning)
    }
    return tuple(known.get(item["category"], PanelTropWarning)(item["message"]) for item in stored)

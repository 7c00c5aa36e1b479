"""The names that a reader sees in place of those in the data."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from panel_trop.exceptions import PanelError
from panel_trop.fit import Fit, Key

# A plus that joins two terms is outside any backticks or brackets.
_PIECE = re.compile(r"`[^`]*`|.", re.DOTALL)


def name_of(item: object) -> str:
    return str(item).removesuffix(" 00:00:00")


def check_text(name: str, value: object) -> str | None:
    """Return an option that is text or None."""
    if value is not None and not isinstance(value, str):
        raise PanelError(f"{name} must be text, not {value!r}.")
    return value


def _terms(covariates: str) -> list[str]:
    terms, depth = [""], 0
    for piece in _PIECE.findall(covariates):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == "+" and not depth:
            terms.append("")
        else:
            terms[-1] += piece
    return [term.strip().replace("`", "") for term in terms if term.strip()]


class Labels:
    """A user's labels. A key matches an item that it equals, or is the text of."""

    def __init__(self, given: Mapping[Any, str] | None = None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise PanelError(
                f"labels must be a dict of names to text, as in {{'y': 'Sales'}}, not {given!r}."
            )
        for key, value in (given or {}).items():
            if not isinstance(value, str):
                raise PanelError(f"The label for {key!r} must be text, not {value!r}.")
        self.given = {name_of(key): value for key, value in (given or {}).items()}
        self._exact = dict(given or {})

    def __call__(self, item: Hashable, default: str | None = None) -> str:
        """Return the item's label, or else `default`, or else its own name."""
        name = name_of(item)
        own = self._exact.get(item, name if default is None else default)
        return self.given.get(name, own)

    def with_arms(self, fits: Iterable[Fit]) -> Labels:
        """Add a label for the cells under several arms, made from the labels of those arms."""
        names = [name for fit in fits if fit.panel.arms for name in fit.panel.arms.names]
        joint = {name: " & ".join(map(self, name.split(" & "))) for name in names if " & " in name}
        return Labels(joint | self._exact)

    def covariates(self, covariates: str, earlier: Sequence[str] = ()) -> str:
        """Name some covariates; only the new ones, if they add to the last of the `earlier`."""
        terms, before = _terms(covariates), _terms(earlier[-1]) if earlier else []
        adds = bool(earlier) and terms[: len(before)] == before and len(terms) > len(before)
        named = " + ".join(map(self, terms[len(before) * adds :]))
        usual = "+ " * adds + named or "No covariates"
        return usual if len(terms) == 1 else self(covariates, usual)


def varying(keys: Sequence[Key]) -> list[str]:
    """Return the fields in which some keys differ, with the one that changes least often first."""
    changes = {
        field: sum(a[k] != b[k] for a, b in itertools.pairwise(keys))
        for k, field in enumerate(Key._fields)
    }
    return sorted(filter(changes.__getitem__, changes), key=changes.__getitem__)


def key_names(
    members: Mapping[Key, Fit | str], split: Hashable, labels: Labels, brief: bool = False
) -> dict[Key, dict[str, str]]:
    """Return what each field of each key is called. `brief` suits keys that stand in order."""
    fitted = {key: fit for key, fit in members.items() if isinstance(fit, Fit)}
    titles = {key.estimator: fit.traits.name for key, fit in fitted.items()}
    steps = list(dict.fromkeys(key.covariates for key in members))

    def estimator(name: str) -> str:
        title = titles.get(name, name)
        return labels(name, labels(title) if title.casefold() == name else name)

    def sample(value: Hashable) -> str:
        if value is None:
            return labels(None, "All")
        bare = isinstance(value, str) or split is None  # a number says nothing by itself
        return labels(value, None if bare else f"{labels(split)} = {name_of(value)}")

    return {
        key: {
            "outcome": labels(key.outcome),
            "covariates": labels.covariates(
                key.covariates, steps[: steps.index(key.covariates) * brief]
            ),
            "sample": sample(key.sample),
            "estimator": estimator(key.estimator),
        }
        for key in members
    }

"""A regression table: several estimates side by side, with standard errors beneath them."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import pandas as pd

from panel_trop.exceptions import PanelError, collecting, suggestion
from panel_trop.fitting.fit import Fit, Fits
from panel_trop.presentation.formatting import (
    decimals_for,
    fixed,
    shared_decimals,
    table_estimate,
    table_number,
)
from panel_trop.presentation.naming import Labels, Renaming, check_text, key_names, varying
from panel_trop.presentation.summary import LEADS, NAMES, facts, pretrend
from panel_trop.presentation.table import ColumnHead, Summary, TableBlock
from panel_trop.runtime.arguments import check_integer
from panel_trop.tidy.contrasts import parameters

Patterns: TypeAlias = str | Iterable[str] | None


def _patterns(option: str, given: Patterns) -> tuple[str, ...] | None:
    if given is None:
        return None
    several = isinstance(given, Iterable) and not isinstance(given, str)
    items = tuple(given) if several else (given,)
    if not all(isinstance(item, str) for item in items):
        raise PanelError(f"{option} must be a term's name or a list of names, not {given!r}.")
    return tuple(map(str, items))


def _matches(option: str, pattern: str, terms: Sequence[str], labels: Labels) -> list[str]:
    """Return the terms that have this name or label, or else those that match it as a pattern."""
    found = [term for term in terms if pattern in (term, labels(term))]
    if found:
        return found
    problem = f"{option} has {pattern!r}, which matches no term"
    try:
        expression = re.compile(pattern)
    except re.error as error:
        raise PanelError(f"{problem}. {suggestion(pattern, terms)}") from error
    found = list(filter(expression.search, terms))
    if not found:
        raise PanelError(f"{problem}. {suggestion(pattern, terms)}")
    return found


@dataclass(frozen=True)
class TermSelection:
    """The options ``keep`` and ``drop``."""

    keep: tuple[str, ...] | None = None
    drop: tuple[str, ...] = ()

    @classmethod
    def of(cls, keep: Patterns, drop: Patterns) -> TermSelection:
        return cls(_patterns("keep", keep), _patterns("drop", drop) or ())

    def shown(self, terms: Sequence[str], labels: Labels) -> list[str]:
        """Return the terms to show, in the order of `keep`."""
        kept = list(terms)
        if self.keep is not None:
            kept = [term for item in self.keep for term in _matches("keep", item, terms, labels)]
        dropped = {term for item in self.drop for term in _matches("drop", item, terms, labels)}
        shown = [term for term in dict.fromkeys(kept) if term not in dropped]
        if terms and not shown:
            raise PanelError("keep and drop leave no term to show.")
        return shown


def shared_rows(
    terms: Sequence[str], columns: Sequence[Sequence[str]], labels: Labels
) -> list[list[str]]:
    """Group the terms that have one label, unless some column has two of them."""
    rows: list[list[str]] = []
    for term in terms:
        beside = {other for own in columns if term in own for other in own}
        alike = (row for row in rows if labels(row[0]) == labels(term) and beside.isdisjoint(row))
        row = next(alike, None)
        if row is None:
            rows.append([term])
        else:
            row.append(term)
    return rows


_BELOW = {"std_error": "Standard errors", "tstat": "T-stats", "pvalue": "P-values"}
_STARS = (0.1, 0.05, 0.01)
_USUAL = ("N", "n_treated", "n_controls", "pre_mean", "within", "weights", "n_clusters")
_CONSTANTS = ("Intercept", "const")


@dataclass(frozen=True)
class Column:
    """One column: its heads from the top down, its tidy frame, and its facts by key.

    A column that could not be fitted has no frame, and a `failure`. The terms in `many_slopes`
    have a coefficient for each period, and so no row in the frame.
    """

    heads: tuple[str, ...]
    tidy: pd.DataFrame | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)
    effects: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    failure: str = ""
    many_slopes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, heads: tuple[str, ...], fit: Fit | str, labels: Labels, stats: Sequence[str] | None
    ) -> Column:
        """Return a fit's column. The leads are tested only if `stats` asks for it."""
        if isinstance(fit, str):
            return cls(heads, failure=Renaming(labels.given, []).note(fit))
        own = facts(fit)
        with collecting() as doubts:
            if "pretrend" in (stats or ()):
                own["pretrend"] = pretrend(fit)
        renaming = Renaming.of(fit, labels)
        said = tuple(renaming.note(str(notice)) for notice in (*fit.notices, *doubts))
        tidy = parameters(fit)
        return cls(heads, tidy, own, fit.effect_names, said, many_slopes=fit.study.baseline)

    @property
    def terms(self) -> list[str]:
        return [] if self.tidy is None else [*self.tidy.index, *self.many_slopes]

    def row(self, term: Hashable) -> pd.Series | None:
        return self.tidy.loc[term] if self.tidy is not None and term in self.tidy.index else None


def _spans(columns: Sequence[Column], depth: int) -> list[ColumnHead]:
    """Join the neighbours that share their heads down to `depth`."""
    runs = itertools.groupby(column.heads[: depth + 1] for column in columns)
    return [ColumnHead("", 1), *(ColumnHead(heads[-1], len(list(run))) for heads, run in runs)]


def _fact(key: str, value: Any, decimals: int, exact: bool, labels: Labels) -> str:
    """Write one statistic under the estimates, such as a count, a mean or a column's name."""
    if value is None:
        return "None" if key in ("weights", "effect_weights") else ""
    if key == "pretrend" and isinstance(value, float):
        return "" if math.isnan(value) else fixed(value, 3)
    if isinstance(value, float):
        if math.isfinite(value) and value and not exact:  # from two digits to five
            decimals = max(
                0, decimals_for(abs(value), 2), min(decimals, decimals_for(abs(value), 5))
            )
        return table_number(value, decimals, exact)
    if isinstance(value, tuple):
        return ", ".join(map(labels, value))
    if isinstance(value, int):
        return f"{value:,}"
    return labels(value) if key in NAMES and value else value


def _by_column(names: Sequence[str], sentences: Sequence[Iterable[str]]) -> dict[str, str]:
    """Return each distinct sentence, with the columns that it is said of."""
    found: dict[str, list[str]] = {}
    for name, own in zip(names, sentences, strict=True):
        for sentence in dict.fromkeys(own):
            found.setdefault(sentence, []).append(name)
    return {sentence: ", ".join(where) for sentence, where in found.items()}


def _with_controls(
    columns: Sequence[Column], shown: Sequence[str], labels: Labels
) -> tuple[list[Column], list[list[str]]]:
    """Return the columns with the fact "controls", and the names of those that each one hides.

    Where the table hides some covariates, the fact is about the hidden ones.
    """
    effects = {labels(name) for column in columns for name in column.effects}
    covariates = []
    for column in columns:
        terms = [term for term in column.terms if term not in _CONSTANTS]
        others = [term for term in terms if labels(term) not in effects]
        if not column.effects and len(others) == len(terms):
            others = others[1:]  # another library's first term is taken to be its treatment
        covariates.append(others)
    hidden = [[labels(term) for term in own if term not in shown] for own in covariates]
    marked = []
    for column, own in zip(columns, hidden if any(hidden) else covariates, strict=True):
        known = {**column.facts, "controls": "Yes" if own else "No"}
        is_two_stage = column.facts.get("estimator") == "did2s"  # it does not show its covariates
        marked.append(
            column if column.tidy is None or is_two_stage else replace(column, facts=known)
        )
    return marked, hidden


def _controls_name(columns: Sequence[Column], hidden: Sequence[Sequence[str]]) -> str:
    """Say "Other controls" if some covariates have rows of their own, and some have not."""
    pairs = zip(columns, hidden, strict=True)
    some_shown = any(c.effects and len(c.terms) > len(c.effects) + len(own) for c, own in pairs)
    return "Other controls" if some_shown and any(hidden) else NAMES["controls"]


def _decimals(columns: Sequence[Column], column: Column, term: Hashable) -> int:
    """Return a term's decimals. Columns of one outcome share them; a small coefficient has more."""
    alike = [c for c in columns if c.facts.get("outcome") == column.facts.get("outcome")]
    of_effects = shared_decimals(c.row(name) for c in alike for name in c.effects)
    if term in column.effects:
        return of_effects
    return max(min(of_effects, 3), shared_decimals(c.row(term) for c in alike))


def _estimate_rows(
    columns: Sequence[Column],
    terms: Sequence[str],
    labels: Labels,
    digits: int | None,
    stars: bool,
    below: str,
) -> tuple[list[list[str]], dict[tuple[Any, Hashable], int]]:
    """Return two rows for each term, and the decimals used for each outcome and term."""
    exact = digits is not None
    places: dict[tuple[Any, Hashable], int] = {}
    rows = []
    for shared in shared_rows(terms, [column.terms for column in columns], labels):
        upper = [labels(shared[0])]
        lower = [""]
        for column in columns:
            estimate = beneath = ""
            term = next((term for term in shared if term in column.terms), None)
            row = column.row(term)
            if row is not None:
                where = (column.facts.get("outcome"), term)
                if where not in places:
                    places[where] = _decimals(columns, column, term) if digits is None else digits
                estimate = table_estimate(row, places[where], exact)
                if stars:
                    estimate += "".join("*" for size in _STARS if row["pvalue"] < size)
                beneath = table_number(row[below], places[where], exact)
            upper.append(estimate)
            lower.append(f"({beneath})" if beneath else "")
        rows += [upper, lower]
    return rows, places


def side_by_side(
    columns: Sequence[Column],
    title: str,
    stats: Mapping[str, str],
    labels: Labels,
    *,
    caption: str | None,
    stars: bool,
    digits: int | None,
    selection: TermSelection,
    below: str = "std_error",
    notes: Sequence[str] = (),
) -> Summary:
    """Return the table. `stats` names the facts by key, and each column's last head is its own."""
    exact = digits is not None
    effects = [name for column in columns for name in column.effects]
    estimated = [term for c in columns for term in c.terms if term not in c.many_slopes]
    many_slopes = [term for column in columns for term in column.many_slopes]
    terms = selection.shown(list(dict.fromkeys([*effects, *estimated, *many_slopes])), labels)
    columns, hidden = _with_controls(columns, terms, labels)
    if any(hidden) or "controls" in stats:
        stats = {**stats} if "controls" in stats else {"controls": "", **stats}
        stats["controls"] = _controls_name(columns, hidden)

    with_numbers = [term for term in terms if term not in many_slopes]
    estimates, places = _estimate_rows(columns, with_numbers, labels, digits, stars, below)
    rows = [["", *(column.heads[-1] for column in columns)], *estimates]
    rule = len(rows)
    for term in terms:
        if term in many_slopes:
            rows.append([labels(term), *("Yes" if term in c.terms else "" for c in columns)])
    usual = [places.get((c.facts.get("outcome"), next(iter(c.effects), None)), 3) for c in columns]
    for key, name in stats.items():
        cells = zip((column.facts.get(key, "") for column in columns), usual, strict=True)
        rows.append([labels(key, labels(name)), *(_fact(key, *c, exact, labels) for c in cells)])
    spans = [_spans(columns, depth) for depth in range(len(columns[0].heads) - 1)]
    block = TableBlock(rows, "l" + "c" * len(columns), header=True, rules=(rule,), spans=spans)

    own = [column.heads[-1] for column in columns]
    if len(set(own)) < len(own):
        own = [" ".join(filter(None, column.heads)) for column in columns]
    key = " * p < 0.1, ** p < 0.05, *** p < 0.01." if stars else ""
    controls = _by_column(own, [filter(None, [", ".join(names)]) for names in hidden])
    notes = [*notes, *(f"{stats['controls']} in {at}: {names}." for names, at in controls.items())]
    if "pretrend" in stats:
        notes.append(f"The pre-trend test is that up to {LEADS} leads are all zero.")
    lines = [" ".join([f"{_BELOW[below]} in parentheses.{key}", *notes])]
    failures = _by_column(own, [filter(None, [column.failure]) for column in columns])
    lines += [f"Not fitted, {where}: {why}" for why, where in failures.items()]
    warned = _by_column(own, [column.warnings for column in columns])
    warnings = tuple(f"Warning, {where}: {said}" for said, where in warned.items())
    caption = check_text("caption", caption)
    return Summary(caption or title, (block,), tuple(lines), warnings, captioned=bool(caption))


def read_stats(stats: Iterable[str] | None) -> list[str] | None:
    """Return the option ``stats`` as a list of keys."""
    if stats is None:
        return None
    keys: list[Any] = [stats]
    if isinstance(stats, Iterable) and not isinstance(stats, str):
        keys = list(stats)
    return ["N" if key == "nobs" else key for key in keys]


def used(keys: Iterable[str], columns: Sequence[Column]) -> list[str]:
    """Return those of the keys for which some column has a value."""
    return [key for key in keys if any(c.facts.get(key) is not None for c in columns)]


def known_stats(keys: list[str], columns: Sequence[Column]) -> list[str]:
    """Return the keys, or refuse one that names no row."""
    known = dict.fromkeys([*NAMES, *(key for column in columns for key in column.facts)])
    for key in keys:
        if not isinstance(key, str) or key not in known:
            raise PanelError(
                f"stats has {key!r}, which these fits do not have. There are: {', '.join(known)}."
            )
    return keys


def _usual(columns: Sequence[Column], headed: list[str]) -> list[str]:
    """Return the keys of the facts that no head or note gives."""
    fitted = [column.facts for column in columns if column.facts]
    differ = [
        key
        for key in ("estimator", "se_type")
        if key not in headed and len({own[key] for own in fitted}) > 1
    ]
    return used([*_USUAL, *differ], columns)


def _method(fit: Fit, labels: Labels, headed: list[str], rows: list[str]) -> Iterable[str]:
    """Yield what a reader must know of a column, and that no row or head says."""
    own = facts(fit)
    shown = rows if fit.traits.variant else rows + headed  # a head does not name the variant
    sentences = {
        "estimator": "Estimator:",
        "se_type": "Inference:",
        "cluster": "Clustered by",
        "weights": "Weighted by",
        "effect_weights": "Effects are weighted by",
        "within": "Units are compared within",
    }
    for key, opening in sentences.items():
        if key not in shown and own[key] is not None:
            yield f"{opening} {_fact(key, own[key], 0, False, labels)}"


def journal(
    fits: Fits,
    labels: Mapping[Any, str] | None = None,
    caption: str | None = None,
    stats: Iterable[str] | None = None,
    stars: bool = True,
    digits: int | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
) -> Summary:
    """See `ResultSet.table`."""
    if not fits.members:
        raise PanelError("There is no fit to tabulate.")
    label = Labels(labels).with_arms(fits.fitted.values())
    keys = list(fits.members)
    digits = None if digits is None else check_integer("digits", digits, 0)
    names = key_names(fits.members, fits.split, label, brief=True)
    fields = varying(keys)
    fields = fields if "outcome" in fields else ["outcome", *fields]
    numbers = {key: f"({k})" for k, key in enumerate(keys, 1)}
    selection = TermSelection.of(keep, drop)
    stats = read_stats(stats)
    columns = [
        Column.of((*(names[key][name] for name in fields), numbers[key]), fit, label, stats)
        for key, fit in fits.members.items()
    ]
    fitted = fits.fitted
    # A head that is the user's own title does not say which estimator stands under it.
    named = all(key.estimator.casefold() == f.traits.name.casefold() for key, f in fitted.items())
    headed = [name for name in fields if named or name != "estimator"]
    chosen = _usual(columns, headed) if stats is None else known_stats(stats, columns)
    said = _by_column(
        [numbers[key] for key in fitted],
        [_method(fit, label, headed, chosen) for fit in fitted.values()],
    )
    everywhere = ", ".join(numbers[key] for key in fitted)
    notes = [
        f"{what}." if where == everywhere else f"{what} in {where}." for what, where in said.items()
    ]
    if "sample" not in fields and keys[0].sample is not None:
        notes.append(f"Sample: {names[keys[0]]['sample']}.")
    if "pre_mean" in chosen:
        mean = "The mean is that of the treated units' outcome before their first treatment"
        weighted = used(["weights", "effect_weights"], columns)
        notes.append(f"{mean}, weighted as the effects are." if weighted else f"{mean}.")
    return side_by_side(
        columns,
        "Average effects on the treated",
        {key: NAMES.get(key, key) for key in chosen},
        label,
        caption=caption,
        stars=bool(stars),
        digits=digits,
        selection=selection,
        notes=notes,
    )

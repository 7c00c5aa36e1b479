"""Reads a column as numbers or as a treatment, in the one convention that fits all of it."""

from __future__ import annotations

import keyword
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panel_trop.aliases import Floats, Mask
from panel_trop.exceptions import MissingDataWarning, PanelError, PanelTropWarning, label, listed

NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_MARK = re.compile(
    r"""\.+ | :(\ ?[a-z]{1,2})? | -+ | \*+ | \?+ | _+ | /   # statistical offices
      | \((d|s|x|z|na|nm|l|t)\) | \[[a-z]\]                 # suppressed or not applicable
      | n[./]?[ad]\.? | nan | nat | null | none | missing | <na> | \\n
      | \#(n/a|na|div/0!|value!|num!|ref!|name\?|null!)     # spreadsheets
      | \.[a-z_]                                            # Stata and SAS
    """,
    re.IGNORECASE | re.VERBOSE,
)
_UNIT = r"(?:us|[acr])?\$|[€£¥₹₩₽₺]|usd|eur|gbp|chf"
_DRESSED = re.compile(
    rf"(?P<sign>[+-]?)(?P<before>{_UNIT})? ?(?P<inner>[+-]?)"
    rf"(?P<digits>[\d.,](?:[\d.,' ]*\d)?)(?P<power>e[+-]?\d+)? ?(?P<after>{_UNIT}|%)?",
    re.ASCII,
)
_ACCOUNTING = re.compile(rf"\(((?:{_UNIT}) ?[\d.,]+)\)|({_UNIT}) ?\(([\d.,]+)\)")
_PUNCTUATION = str.maketrans("\N{MINUS SIGN}–—’", "---'", "\u200b\u200e\ufeff")


def _convention(point: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{groups}])(\d{{3}}(?P=mark))*\d{{3}}"
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if point == "." else ""
    return re.compile(rf"(\d+|{grouped}{lakhs})([{point}]\d+)?|[{point}]\d+", re.ASCII)


_CONVENTIONS = {".": _convention(".", ",' "), ",": _convention(",", ".' ")}


class Numerals(NamedTuple):
    """A number for each text: NaN for what is missing, and None for what cannot be read."""

    numbers: list[float | None]
    two_readings: bool = False


def tidy(text: str) -> str:
    """Return text without its outer spaces and typographic variants."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_PUNCTUATION)
    return text.strip()


def is_mark(text: str) -> bool:
    """Say whether text is one of the signs that programs and offices write for "missing"."""
    return _MARK.fullmatch(tidy(text)) is not None


def _undress(text: str) -> re.Match[str] | None:
    text = text.casefold()
    owed = _ACCOUNTING.fullmatch(text)
    if owed:  # without a currency, brackets may mean "uncertain"
        text = "-" + "".join(filter(None, owed.groups()))
    match = _DRESSED.fullmatch(text)
    doubled = match and ((match["sign"] and match["inner"]) or (match["before"] and match["after"]))
    return None if doubled else match


def _value(match: re.Match[str] | None, point: str) -> float | None:
    if match is None or not _CONVENTIONS[point].fullmatch(match["digits"]):
        return None
    digits = re.sub(rf"[^\d{point}]", "", match["digits"]).replace(",", ".")
    return float(match["sign"] + match["inner"] + digits + (match["power"] or ""))


def _one_unit(matches: Sequence[re.Match[str] | None], numbers: list[float | None]) -> None:
    """Strike out what is not in the column's unit: $ among €, or 0.04 among percentages."""
    units = [match and (match["before"] or match["after"]) for match in matches]
    unit = "%" if "%" in units else next(filter(None, units), None)
    for k, found in enumerate(units):
        if found != unit and (found or (unit == "%" and numbers[k] != 0.0)):
            numbers[k] = None


def _dressed(texts: Sequence[str]) -> Numerals:
    matches = [_undress(text) for text in texts]
    point, comma = ([_value(match, mark) for match in matches] for mark in _CONVENTIONS)
    best = min(point, comma, key=lambda numbers: numbers.count(None))
    dollars = any(match and match["before"] in ("$", "£") for match in matches)
    dollars = dollars and not any("." in text for text in texts)  # $1,200 has no three decimals
    if None not in point and None not in comma and point != comma and not dollars:
        return Numerals([a if a == b else None for a, b in zip(point, comma, strict=True)], True)
    _one_unit(matches, best)
    return Numerals(best)


def read_numerals(texts: Sequence[str]) -> Numerals:
    """Read the distinct texts of one column.

    Examples
    --------
    >>> read_numerals(["1.200,5", "12,25", ".."]).numbers
    [1200.5, 12.25, nan]
    >>> read_numerals(["1,234", "950"])
    Numerals(numbers=[None, 950.0], two_readings=True)
    """
    plain = [tidy(text) for text in texts]
    numbers: list[float | None] = [
        float(text) if NUMBER.fullmatch(text) else math.nan if not text or is_mark(text) else None
        for text in plain
    ]
    if None not in numbers:
        return Numerals(numbers)
    given = [k for k, number in enumerate(numbers) if number is None or math.isfinite(number)]
    dressed = _dressed([plain[k] for k in given])
    for k, number in zip(given, dressed.numbers, strict=True):
        numbers[k] = number
    return Numerals(numbers, dressed.two_readings)


def in_parentheses(text: str) -> bool:
    """Say whether text is an amount in parentheses, as accountants write a negative one."""
    around = rf"(?:{_UNIT})? ?\( ?(?:{_UNIT})? ?[\d.,' ]*\d ?(?:{_UNIT}|%)? ?\) ?(?:{_UNIT}|%)?"
    return re.fullmatch(around, tidy(text).casefold()) is not None


def resembles_number(text: str) -> bool:
    """Say whether text is a number in some disguise, whether or not it can be read."""
    disguise = r"[-+(<>~]?\W?\s?[\d.,' ]*\d(e[+-]?\d+)?\s?\W?"
    return re.fullmatch(disguise, tidy(text), re.I) is not None or in_parentheses(text)


Locate: TypeAlias = Callable[[Mask], str]

_SWITCH = dict.fromkeys(("yes", "y", "true"), 1.0) | dict.fromkeys(("no", "n", "false"), 0.0)
_TO_MINUS = r"r'^(.*)[(] *(.*?) *[)]', r'-\1\2'"


class NotBinaryError(PanelError):
    """What stands in the treatment's place has other values than 0 and 1."""


def is_numeric(values: pd.Series) -> bool:
    """Say whether the type itself is real numbers or booleans."""
    return values.dtype.kind in "biuf"


def is_dated(values: pd.Series | pd.Index) -> bool:
    """Say whether the type itself is dates, durations or `Period`s."""
    return values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype)


def as_floats(values: pd.Series) -> Floats:
    """Return a numeric column as floats, with NaN for what is missing."""
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, on which arithmetic warns
        floats = values.to_numpy(float, na_value=np.nan)
        return np.where(np.isnan(floats), np.nan, floats)


def distinct(values: pd.Series) -> tuple[NDArray[np.intp], list[Any]]:
    """Return a code for each row, −1 where it is null, and the values that the codes stand for."""
    try:
        codes, found = pd.factorize(values)
    except (TypeError, NotImplementedError):  # lists, or others that pandas or Arrow cannot hash
        return np.where(values.isna(), -1, np.arange(len(values))), values.tolist()
    return codes, found.tolist()


def is_missing(values: pd.Series) -> Mask:
    """Flag missing values. Blank text is missing, and so is a NaN inside a nullable type."""
    if is_numeric(values):
        return np.isnan(as_floats(values))
    if is_dated(values):
        return np.asarray(values.isna(), bool)
    codes, items = distinct(values)
    return np.array([isinstance(item, str) and not item.strip() for item in items] + [True])[codes]


@dataclass(frozen=True)
class Parsed:
    """A column as floats. `bad` flags what is no number, and `marks` are signs read as NaN."""

    numbers: Floats
    bad: Mask
    marks: tuple[str, ...] = ()
    two_readings: bool = False

    def notices(self, name: str) -> list[PanelTropWarning]:
        """Name the text that was taken for missing."""
        if not self.marks:
            return []
        message = f"In {name!r}, the text {listed(self.marks)} is read as a missing value."
        return [MissingDataWarning(message)]

    def error(self, name: str, values: pd.Series, where: Locate) -> PanelError:
        """Return the error for the values that should have been numbers."""
        examples = list(dict.fromkeys(map(str, values[self.bad].tolist())))
        problem = "values that are not plainly numbers"
        advice = "Convert the column with pd.to_numeric, and mark what is missing as NaN."
        if any(map(in_parentheses, examples)):
            examples.sort(key=lambda text: not in_parentheses(text))
            advice = (
                "Parentheses can mark a negative amount, or one that is uncertain. If these are "
                f"negative, convert them with data[{name!r}].replace({_TO_MINUS}, regex=True)."
            )
        elif self.two_readings or any("," in text and resembles_number(text) for text in examples):
            problem = "numbers with two readings" if self.two_readings else problem
            advice = (
                "A comma or a point can mark thousands or decimals: say which when you read the "
                'file, with pd.read_csv(..., thousands=",") or decimal=",".'
            )
        return PanelError(
            f"{name!r} has {problem}: {listed(examples)}, at {where(self.bad)}. {advice}"
        )


def _real(item: object) -> float | None:
    if not isinstance(item, Real | Decimal | np.bool_):
        return None
    try:
        return float(item)
    except OverflowError:
        return np.inf


def parse_numbers(values: pd.Series, words: bool = False) -> Parsed:
    """Read the values as floats. With `words`, yes and no are 1 and 0."""
    if is_numeric(values):
        return Parsed(as_floats(values), np.zeros(len(values), bool))
    codes, items = distinct(values)
    read = [
        _SWITCH.get(item.strip().casefold()) if words and isinstance(item, str) else _real(item)
        for item in items
    ]
    texts = [k for k, item in enumerate(items) if isinstance(item, str) and read[k] is None]
    numerals = read_numerals([items[k] for k in texts])
    for k, number in zip(texts, numerals.numbers, strict=True):
        read[k] = number
    marks = {items[k].strip() for k in texts if read[k] != read[k] and is_mark(items[k])}
    numbers = np.array([np.nan if number is None else number for number in [*read, None]])
    bad = np.array([number is None for number in read] + [False])
    return Parsed(numbers[codes], bad[codes], tuple(sorted(marks)), numerals.two_readings)


def looks_numeric(values: pd.Series) -> bool:
    """Say whether text is mostly numbers in some disguise, and so is not a set of categories."""
    texts = {str(item) for item in distinct(values)[1]}
    return 2 * sum(map(resembles_number, texts)) > len(texts)


def check_finite(name: str, numbers: Floats, where: Locate) -> None:
    """Refuse infinite values, and those whose squares would overflow."""
    infinite = np.abs(numbers) > 1e100
    if infinite.any():
        raise PanelError(
            f"{name!r} is infinite, or beyond 1e100, at {where(infinite)}. "
            "A logarithm of zero or a division by zero does this. Correct those cells, "
            "or set them to NaN to mask them."
        )


def read_numbers(
    name: str, values: pd.Series, where: Locate, notices: list[PanelTropWarning] | None = None
) -> Floats:
    """Return finite floats, with NaN for what is missing."""
    parsed = parse_numbers(values)
    if parsed.bad.any():
        raise parsed.error(name, values, where)
    if notices is not None:
        notices += parsed.notices(name)
    check_finite(name, parsed.numbers, where)
    return parsed.numbers


def _term(name: str, values: pd.Series) -> str:
    """Write a column or an expression as it must stand inside a formula."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"`{name}`" if str(values.name).strip().casefold() == name.strip().casefold() else name


def _rules(name: str, values: pd.Series) -> str:
    """Write the rule for the rarest label as the treated one; with two labels, for each."""
    codes, items = distinct(values[~is_missing(values)])
    order = np.argsort(np.bincount(codes), kind="stable")
    shown = [items[k] for k in order[: 2 if len(items) == 2 else 1]]
    labels = (label(item) if _real(item) is not None else repr(str(item)) for item in shown)
    return " or ".join(f"I({_term(name, values)} == {text})" for text in labels)


def read_treatment(
    name: str, values: pd.Series, where: Locate, notices: list[PanelTropWarning]
) -> Floats:
    """Return 1, 0 or NaN for each value."""
    parsed = parse_numbers(values, words=True)
    numbers = parsed.numbers
    bad = parsed.bad | ((numbers != 0.0) & (numbers != 1.0) & ~np.isnan(numbers))
    if bad.any():
        found = sorted(set(map(str, values[~is_missing(values)].tolist())))
        odd = set(map(str, values[bad].tolist()))
        found.sort(key=lambda text: text not in odd)
        amount = f" If it is an amount of treatment, write dose({_term(name, values)})."
        raise NotBinaryError(
            f"The treatment {name!r} must be binary: 0/1, True/False or yes/no. It has the "
            f"values {listed(found)}; see {where(bad)}. "
            f"Say which value means treated, as in {_rules(name, values)}. "
            f"If it is the date on which treatment begins, write adopted({_term(name, values)})."
            + ("" if parsed.bad.any() else amount)
        )
    notices += parsed.notices(name)
    return numbers

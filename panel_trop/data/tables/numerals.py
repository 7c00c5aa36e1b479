"""Reads text as numbers, in the one convention that fits a whole column."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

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
    if owed := _ACCOUNTING.fullmatch(text):  # without a currency, brackets may mean "uncertain"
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

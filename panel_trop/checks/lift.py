"""The effect as an average, a total and a percentage of the counterfactual.

The observed outcomes are known, so whatever the effect gains the counterfactual loses. Each
interval is that of an average effect, carried through this identity.
"""

from __future__ import annotations

import ast
import math
import re

import numpy as np
import pandas as pd

from panel_trop.estimators.distances import Floats
from panel_trop.exceptions import InferenceWarning, PanelError, PanelTropWarning, emit
from panel_trop.fit import Fit
from panel_trop.inference.averages import overall
from panel_trop.inference.intervals import half_widths, p_values
from panel_trop.options import check_level

_BASES = {"log": 1.0, "log2": math.log(2.0), "log10": math.log(10.0)}
_LOG_NAME = re.compile(r"(?i)(^|[\W_])(log|ln)(1p)?([\W_]|$)|^l_")


def logarithm(name: str) -> float | None:
    """Return the natural logarithm of the base, if the outcome is a call such as ``log(x)``."""
    try:
        node = ast.parse(re.sub(r"`[^`]*`", "x", name), mode="eval").body
    except (SyntaxError, ValueError):
        return None
    if not isinstance(node, ast.Call) or len(node.args) != 1:
        return None
    return _BASES.get(re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func)))


def may_be_a_log(name: str) -> bool:
    """Say whether only the outcome's name suggests a logarithm."""
    return logarithm(name) is None and bool(_LOG_NAME.search(name))


def _average(
    fit: Fit, weights: Floats, level: float
) -> tuple[Floats, Floats, list[PanelTropWarning]]:
    """Return an average and its bounds; then its standard error, t statistic and p-value."""
    averages = overall(weights / weights.sum())
    with fit.workers() as workers:
        spread, notices = fit.uncertainty.spread(averages, workers, as_asked=True)
    estimate, half = averages.of(fit.effects), half_widths(spread.errors, spread.df, level)
    with np.errstate(divide="ignore", invalid="ignore"):
        test = np.r_[
            spread.errors, estimate / spread.errors, p_values(estimate, spread.errors, spread.df)
        ]
    return np.r_[estimate, estimate - half, estimate + half], test, notices


def _row(values: Floats, test: Floats, slope: float) -> list[float]:
    return [values[0], slope * test[0], test[1], test[2], values[1], values[2]]


def lift(fit: Fit, level: float, log: bool | None) -> pd.DataFrame:
    """See `Result.lift`."""
    check_level(level)
    if log not in (None, True, False):
        raise PanelError(f"log must be True, False or None, not {log!r}.")
    name, sample = fit.panel.outcome_name, fit.study.sample
    base = (logarithm(name) or 1.0) if log else logarithm(name) if log is None else None
    observed = sample.outcome[sample.targets]
    average, test, notices = _average(fit, fit.study.shares, level)
    rows = {"average": _row(average, test, 1.0)}
    if base is None:
        plain, its_test, more = _average(fit, np.ones(len(observed)), level)
        rows["total"] = _row(len(observed) * plain, its_test, len(observed))
        mean = float(observed @ fit.study.shares)
        rows["percent"] = [np.nan] * 6
        if np.nanmin(untreated := mean - average) > 0.0 and mean >= 0.0:
            rows["percent"] = _row(
                100.0 * average / untreated, test, 100.0 * mean / untreated[0] ** 2
            )
        else:
            message = f"There is no percentage: untreated, {name!r} may be zero or negative."
            more.append(InferenceWarning(message))
    else:
        if np.abs(base * observed).max() > 300.0:
            raise PanelError(
                f"{name!r} reaches {np.abs(observed).max():.3g}, which is no logarithm."
            )
        untreated = np.exp(base * (observed - fit.effects))
        weighted, its_test, more = _average(fit, untreated, level)
        totals = np.exp(base * observed).sum() - untreated.sum() * np.exp(
            base * (weighted[0] - weighted)
        )
        rows["total"] = _row(totals, its_test, base * untreated.sum())
        rows["percent"] = _row(
            100.0 * np.expm1(base * average), test, 100.0 * base * np.exp(base * fit.att)
        )
    emit({str(notice): notice for notice in (*notices, *more)}.values())
    columns = ["estimate", "std_error", "tstat", "pvalue", "lower", "upper"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="lift"), columns)
    table.attrs["log"] = base is not None
    return table

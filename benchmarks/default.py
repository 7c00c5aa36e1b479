"""The error of TROP's default call, on every real panel in raw units and on generated markets.

Every fit is tuned on its own panel, with the treated cells hidden.
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Callable

import joblib
import numpy as np
import pandas as pd
from common import corpus, data_folder, main, report
from corpus import SERIES

import panel_trop as pt

OUTCOMES = SERIES | {
    "artist_streams": "listeners",
    "state_economy": "jobs",
    "web_searches": "site_a",
}
Cases = dict[tuple, tuple[np.ndarray, np.ndarray]]  # outcomes and hidden cells, by (panel, ...)


def tables() -> dict[str, np.ndarray]:
    """Return every panel, wide and in raw units."""
    found = corpus()
    for name, outcome in OUTCOMES.items():
        if (path := data_folder() / "series" / f"{name}.csv").exists():
            found[name] = pd.read_csv(path).pivot(index="unit", columns="period", values=outcome)
    return {name: table.to_numpy(float) for name, table in found.items()}


def hiding(y: np.ndarray, units: int, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """Treat the first units in the last periods, with no effect."""
    hidden = np.zeros(y.shape, bool)
    hidden[:units, -periods:] = True
    return y, hidden


def horizon(y: np.ndarray) -> int:
    return max(1, min(10, y.shape[1] // 4))


def fifths(seed: int) -> Cases:
    """Treat two different fifths of the units, at each of two or three dates."""
    cases = {}
    for name, y in tables().items():
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        size = y.shape[1]
        cuts = [(size, horizon(y)), (size - horizon(y), max(1, horizon(y) // 2))]
        if size >= 16:
            cuts.append((size // 2 + 2, max(2, min(10, size // 6))))
        for cut, (kept, hidden) in enumerate(cuts):
            shuffled = rng.permutation(y[:, :kept])
            fifth = len(y) // 5
            for draw in range(2):
                cases[name, cut, draw] = hiding(np.roll(shuffled, draw * fifth, 0), fifth, hidden)
    return cases


def six_donors(seed: int) -> Cases:
    """Treat one of seven random units, eight times."""
    cases = {}
    for name, y in tables().items():
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        for draw in range(8):
            cases[name, 0, draw] = hiding(rng.permutation(y)[:7], 1, horizon(y))
    return cases


def markets(seed: int) -> Cases:
    """Generate daily sales of 20 unequal markets, with a weekly season and fading shocks."""
    cases = {}
    for memory in (0.0, 0.4, 0.8):
        for days in (45, 105):
            for draw in range(10):
                rng = np.random.default_rng([seed, round(10 * memory), days, draw])
                shocks = rng.normal(size=(21, days))
                for day in range(1, days):
                    shocks[:, day] += memory * shocks[:, day - 1]
                week = 0.2 * np.sin(2 * np.pi * np.arange(days) / 7)
                logs = rng.normal(8, 0.5, (20, 1)) + week + 0.03 * shocks[0] + 0.1 * shocks[1:]
                cases[f"{memory}, {days} days", 0, draw] = hiding(np.exp(logs), 3, 15)
    return cases


def mean_square(estimator: Callable, y: np.ndarray, hidden: np.ndarray, options: dict) -> float:
    warnings.simplefilter("ignore", pt.PanelTropWarning)
    panel = pt.Panel.from_arrays(y, hidden, strict=False)
    result = estimator(panel, cov_type="none", n_jobs=1, **options)
    return (result.effects("unit")["estimate"] ** 2).mean()


def log_errors(cases: Cases, jobs: int, estimator: Callable, **options: object) -> pd.Series:
    """Return each panel's log RMSE, averaged over its cuts."""
    calls = (joblib.delayed(mean_square)(estimator, *case, options) for case in cases.values())
    squares = pd.Series(joblib.Parallel(jobs)(calls), pd.MultiIndex.from_tuples(cases))
    by_cut = squares.groupby(level=[0, 1]).mean()
    return 0.5 * np.log(by_cut).groupby(level=0).mean()


def error(given: argparse.Namespace) -> None:
    """The error in each treated unit's average effect, over SDID's."""
    designs = {"A fifth treated": fifths, "One, six donors": six_donors, "Markets": markets}
    rows = []
    for label, design in designs.items():
        if not (cases := design(given.seed)):
            continue
        sdid = log_errors(cases, given.jobs, pt.sdid)
        row = {"Design": label, "Panels": len(sdid)}
        for cv in ("placebo", "loo"):
            logs = log_errors(cases, given.jobs, pt.trop, cv=cv) - sdid
            ratio = np.exp(logs.mean())
            row[cv] = f"{ratio:.2f} ± {ratio * logs.sem():.2f}"
            row[f"{cv}: above 1.25; worst"] = (
                f"{(logs > np.log(1.25)).sum()}; {np.exp(logs.max()):.2f}"
            )
        rows.append(row)
        print(row, flush=True)
    report("default_error", rows)


if __name__ == "__main__":
    main(__doc__, {"error": error}, seed=0, jobs=-1)

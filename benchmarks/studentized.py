"""Coverage of the default interval with one to four treated units.

Units of the real panels in ``corpus/`` and ``series/``, in raw units, are marked as treated with no
effect. TROP's λ are tuned once for each panel, on its earlier periods.
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import main, report
from default import tables

import panel_trop as pt

WEEK = np.array([0.85, 0.8, 0.85, 1.0, 1.15, 1.4, 0.95])
ESTIMATORS = {"trop": "TROP", "sdid": "SDID", "did": "DID", "adaptive": "Adaptive"}


def panels(given: argparse.Namespace) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a sample of each panel's units over its last periods."""
    for name, y in tables().items():
        table = pd.DataFrame(y[:, -given.periods :]).dropna()
        if len(table) >= 12:
            sample = table.sample(min(len(table), given.units), random_state=given.seed)
            yield name, sample.to_numpy(float)


def marked(shape: tuple[int, ...], units: np.ndarray, length: int) -> np.ndarray:
    treated = np.zeros(shape, bool)
    treated[units, -length:] = True
    return treated


def tuned(past: np.ndarray, length: int) -> dict[str, float]:
    early = marked(past.shape, np.arange(1), min(length, past.shape[1] // 3))
    found = pt.trop(pt.Panel.from_arrays(past, early, strict=False), cov_type="none", n_jobs=1)
    return {f"lambda_{name}": value for name, value in found.lambdas._asdict().items()}


def cases(given: argparse.Namespace, estimator: str) -> Iterator[dict[str, object]]:
    for name, y in panels(given):
        rng = np.random.default_rng([zlib.crc32(name.encode()), given.seed])
        length = max(1, min(6, y.shape[1] // 4))
        past = y[:, :-length]
        lambdas = tuned(past, length) if estimator == "trop" else {}
        changes = np.diff(past)
        noise = pd.Series(np.abs(changes - np.median(changes, axis=0)).mean(axis=1)).rank(pct=True)
        middle = np.argsort(past.mean(axis=1))[len(y) // 3 : -len(y) // 3]
        designs = [("one", y, [unit]) for unit in rng.permutation(len(y))[: 2 * given.runs]]
        for size in (2, 3, 4):
            for _ in range(given.runs // 3):
                designs.append(("several", y, rng.permutation(len(y))[:size]))
        if y.min() >= 0.0 and y.shape[1] >= 28:
            seasonal = y * np.resize(WEEK, y.shape[1])
            designs += [("season", seasonal, [u]) for u in rng.permutation(len(y))[: given.runs]]
        if y.min() >= 0.0:
            for unit in rng.permutation(middle)[: given.runs]:
                designs.append(("large", y * np.where(noise.index == unit, 5, 1)[:, None], [unit]))
        largest = [past.mean(axis=1).argmax()]
        designs += [("largest", y, largest), ("short", y[:, -length - 3 :], largest)]
        if y.min() > 0.0:
            designs.append(("relative", y[:, -length - 3 :], largest))
        for design, outcome, units in designs:
            treated = marked(outcome.shape, np.array(units), length)
            panel = pt.Panel.from_arrays(outcome, treated, strict=False)
            options = {"relative": True} if design == "relative" else lambdas
            interval = getattr(pt, estimator)(panel, n_jobs=1, progress=False, **options).conf_int()
            covered = interval["lower"].iloc[0] <= 0.0 <= interval["upper"].iloc[0]
            yield {"design": design, "noise": noise[list(units)].mean(), "covered": covered}


def summarise(fits: pd.DataFrame) -> dict[str, str]:
    one = fits["design"] == "one"
    parts = {
        "One unit": one,
        "Quietest quarter": one & (fits["noise"] <= 0.25),
        "Noisiest quarter": one & (fits["noise"] > 0.75),
        "Two to four": fits["design"] == "several",
        "Weekly season": fits["design"] == "season",
        "Five times the size": fits["design"] == "large",
        "The largest": fits["design"] == "largest",
        "The largest, three earlier periods": fits["design"] == "short",
        "The same, relative": fits["design"] == "relative",
    }
    return {
        f"{label} ({rows.sum()})": f"{100 * fits.loc[rows, 'covered'].mean():.1f}"
        for label, rows in parts.items()
    }


def part(estimator: str):
    def run(given: argparse.Namespace) -> None:
        warnings.simplefilter("ignore", pt.PanelTropWarning)
        fits = pd.DataFrame(cases(given, estimator))
        if len(fits):
            row = {"Estimator": ESTIMATORS[estimator], **summarise(fits)}
            report(
                f"studentized_{estimator}", [row], "Coverage in percent, and the number of fits."
            )

    return run


if __name__ == "__main__":
    main(__doc__, {name: part(name) for name in ESTIMATORS}, runs=6, units=24, periods=42, seed=0)

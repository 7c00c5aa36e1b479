"""Coverage of the default interval with one to four treated units, beside release 0.3.0.

Units of the real panels in ``corpus/`` and ``series/``, in raw units, are marked as treated with no
effect. Both versions fit the same panels at the same λ, which are tuned on the earlier periods. The
interval score is the half width plus 20 times any miss. It is divided by the release's within each
panel, and the ratios are averaged geometrically.
"""

from __future__ import annotations

import argparse
import io
import pickle
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import OUTPUT, ROOT, corpus, data_folder, main, report
from earlier import SCRATCH, installed, python

import panel_trop as pt

RELEASE = "a1d79d0"
WEEK = np.array([0.85, 0.8, 0.85, 1.0, 1.15, 1.4, 0.95])
ESTIMATORS = {"trop": "TROP", "sdid": "SDID", "did": "DID", "adaptive": "Adaptive"}
FIT = """
import json, pickle, sys, time, warnings
import panel_trop as pt
warnings.simplefilter("ignore")
print("estimate,half,seconds")
for outcome, treated, lambdas in pickle.load(open(sys.argv[1], "rb")):
    panel = pt.Panel.from_arrays(outcome, treated, **json.loads(sys.argv[3]))
    start = time.process_time()
    row = getattr(pt, sys.argv[2])(panel, n_jobs=1, progress=False, **lambdas).tidy().iloc[0]
    print(row["estimate"], row["upper"] - row["estimate"], time.process_time() - start, sep=",")
"""


def panels(given: argparse.Namespace) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a sample of each panel's units over its last periods."""
    tables = corpus()
    for path in sorted((data_folder() / "series").glob("*.csv")):
        data = pd.read_csv(path)
        tables[path.stem] = data.pivot(index="unit", columns="period", values=data.columns[-1])
    for name, table in tables.items():
        table = table.iloc[:, -given.periods :].dropna()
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
        for design, outcome, units in designs:
            treated = marked(y.shape, np.array(units), length)
            fit = outcome, treated, lambdas
            yield {"panel": name, "design": design, "noise": noise[list(units)].mean(), "fit": fit}


def fitted(package: Path, table: pd.DataFrame, estimator: str, reading: str) -> pd.DataFrame:
    path = Path(SCRATCH.name, "cases.pickle")
    path.write_bytes(pickle.dumps(list(table["fit"])))
    found = pd.read_csv(io.StringIO(python(package, FIT, str(path), estimator, reading)))
    miss = (found["estimate"].abs() - found["half"]).clip(lower=0.0)
    found = found.assign(covered=miss == 0.0, score=found["half"] + 20.0 * miss)
    return table.drop(columns="fit").join(found)


def summarise(new: pd.DataFrame, old: pd.DataFrame) -> dict[str, str]:
    one = new["design"] == "one"
    parts = {
        "One unit": one,
        "Quietest quarter": one & (new["noise"] <= 0.25),
        "Noisiest quarter": one & (new["noise"] > 0.75),
        "Two to four": new["design"] == "several",
        "Weekly season": new["design"] == "season",
        "Five times the size": new["design"] == "large",
    }
    row = {}
    for label, rows in parts.items():
        ours, theirs = (t[rows].groupby("panel")["score"].mean() for t in (new, old))
        score = np.exp(np.log(ours / theirs).mean())
        covered = [100 * table.loc[rows, "covered"].mean() for table in (new, old)]
        row[f"{label} ({rows.sum()})"] = f"{covered[0]:.1f} ({covered[1]:.1f}); {score:.2f}"
    for label in ("One unit", "Two to four"):
        ratios = old.loc[parts[label], "seconds"] / new.loc[parts[label], "seconds"]
        row[f"Times as fast: {label.lower()}"] = f"{np.exp(np.log(ratios).mean()):.1f}"
    return row


def part(estimator: str):
    def run(given: argparse.Namespace) -> None:
        warnings.simplefilter("ignore", pt.PanelTropWarning)
        table = pd.DataFrame(cases(given, estimator))
        new = fitted(ROOT, table, estimator, '{"strict": false}')
        old = fitted(installed(RELEASE), table, estimator, "{}")
        note = "Coverage in percent (the release's); and the interval score over the release's."
        row = {"Estimator": ESTIMATORS[estimator], **summarise(new, old)}
        report(f"studentized_{estimator}", [row], note)
        new.join(old.add_suffix("_release")).to_csv(OUTPUT / f"studentized_{estimator}.csv")

    return run


if __name__ == "__main__":
    main(__doc__, {name: part(name) for name in ESTIMATORS}, runs=6, units=24, periods=42, seed=0)

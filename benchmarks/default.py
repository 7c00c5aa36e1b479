"""TROP's default call beside the last release's, on every real panel and on some large shapes.

Both run on one thread, call by call in turns, and are timed in processor seconds. A short call
counts by its best of three. Where they choose different λ, both choices are scored exactly, on the
same 600 cells. The panels are dealt into two halves by name. The search was shaped on both, and on
other outcomes and random cuts; never on the cuts that `unseen` draws.
"""

from __future__ import annotations

import argparse
import functools
import json
import pickle
import statistics
import warnings
from contextlib import ExitStack
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, STUDIES, corpus, data_folder, main, panel, report
from corpus import SERIES, cuts, draws, ours
from earlier import LAST_RELEASE, SCRATCH, conversation, installed
from release import DRAWN, drawn, long, score
from speed import timed

import panel_trop as pt

OUTCOMES = SERIES | {
    "artist_streams": "listeners",
    "state_economy": "jobs",
    "web_searches": "site_a",
}
SMALL = 1500  # untreated cells, under which the search is the release's
SHORT = 2.0  # seconds, within which a busy spell of the machine can decide a ratio
CALLS = f"""
import json, pickle, resource, sys, time, warnings, panel_trop as pt
warnings.simplefilter("ignore")
frames, options, warm = pickle.load(open("calls.pickle", "rb"))
pt.trop("packs ~ treated | state + year", pt.datasets.load_prop99(), cv_cells=5, reps=2)
pt.trop({DRAWN!r}, warm, cov_type="none")  # so that no timed call compiles
for name in map(json.loads, sys.stdin):
    start = time.process_time()
    result = pt.trop({DRAWN!r}, frames[name], n_jobs=1, **options)
    seconds, peak = time.process_time() - start, resource.getrusage(0).ru_maxrss // 1024
    print(json.dumps(dict(seconds=seconds, peak=peak, lambdas=result.lambdas)), flush=True)
"""


def calls(
    packages: list[Path], frames: dict[str, pd.DataFrame], rounds: int = 3, **options: object
) -> dict[str, list[dict]]:
    """Return each package's seconds and λ for each call, and its peak megabytes so far."""
    Path(SCRATCH.name, "calls.pickle").write_bytes(pickle.dumps((frames, options, drawn(100, 16))))
    found = {}
    with ExitStack() as stack:
        asks = [stack.enter_context(conversation(package, CALLS)) for package in packages]
        for name in frames:
            runs: list[list[dict]] = []
            while not runs or (len(runs) < rounds and runs[0][0]["seconds"] < SHORT):
                runs.append([json.loads(ask(json.dumps(name))) for ask in asks])
            found[name] = [min(own, key=itemgetter("seconds")) for own in zip(*runs, strict=True)]
    return found


def side_by_side(frames: dict[str, pd.DataFrame], **options: object) -> dict[str, list[dict]]:
    """Return the release's figures and today's."""
    return calls([installed(LAST_RELEASE), ROOT], frames, **options)


def same(before: dict, now: dict) -> bool:
    return np.allclose(before["lambdas"], now["lambdas"], rtol=1e-6, atol=0)


def compared(part: str, frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = []
    for name, (before, now) in side_by_side(frames).items():
        data, kept = frames[name], same(before, now)
        old, new = (1.0 if kept else score(DRAWN, data, run["lambdas"]) for run in (before, now))
        rows.append(
            {"Panel": name, "Cells": int((~data["treated"]).sum())}
            | {"Before, s": before["seconds"], "Now, s": now["seconds"]}
            | {"Ratio": before["seconds"] / now["seconds"], "Same λ": kept}
            | {"Score, now / before": new / old, "Peak MB": now["peak"]}
        )
    report(f"default_{part}", pd.DataFrame(rows).round(3).to_dict("records"))
    return pd.DataFrame(rows)


def tables() -> dict[str, np.ndarray]:
    """Return every panel, wide and in raw units, in the order of their names."""
    found = corpus()
    for name, outcome in OUTCOMES.items():
        if (path := data_folder() / "series" / f"{name}.csv").exists():
            found[name] = pd.read_csv(path).pivot(index="unit", columns="period", values=outcome)
    return {name: found[name].to_numpy(float) for name in sorted(found)}


def treated(name: str, y: np.ndarray, n: int) -> pd.DataFrame:
    return long(y, n, 12 if name == "store_sales" else max(1, min(10, y.shape[1] // 4)))


def summary(label: str, rows: pd.DataFrame) -> dict[str, object]:
    speed, scores = rows["Ratio"], rows["Score, now / before"]
    return {
        "Calls": label,
        "Number": len(rows),
        "Times as fast": f"{statistics.geometric_mean(speed):.2f}",
        "Least": f"{speed.min():.2f}",
        "Same λ": int(rows["Same λ"].sum()),
        "Score": f"{statistics.geometric_mean(scores):.3f}",
        "Worst score": f"{scores.max():.3f}",
        "Over 3% worse": int((scores > 1.03).sum()),
        "Over 3% better": int((scores < 1 / 1.03).sum()),
    }


def summarise(part: str, sets: dict[str, pd.DataFrame]) -> None:
    found = []
    for name, rows in sets.items():
        slow, small = rows["Before, s"] >= 1.0, rows["Cells"] < SMALL
        groups = {
            "a second or more before": slow,
            f"of those, from {SMALL:,} cells": slow & ~small,
            f"all from {SMALL:,} cells": ~small,
            f"all under {SMALL:,} cells": small,
        }
        found += [summary(f"{name}, {k}", rows[own]) for k, own in groups.items() if own.any()]
    report(f"default_{part}_summary", found)


def halves(_: argparse.Namespace) -> None:
    """Targets: 3 times as fast, slower on none, a score within 1%, and within 3% on each."""
    sets, found = {}, list(tables().items())
    for part, chosen in (("first", found[::2]), ("second", found[1::2])):
        frames = {f"{name}, {n} treated": treated(name, y, n) for name, y in chosen for n in (1, 3)}
        if frames:
            sets[part] = compared(part, frames)
    if sets:
        summarise("halves", sets | {"both": pd.concat(sets.values())})


def random_cuts(number: int) -> dict[str, pd.DataFrame]:
    """Return some of the units of the large panels and outcomes, over a part of their periods."""
    found = tables()
    for name, outcome in OUTCOMES.items():
        if (path := data_folder() / "series" / f"{name}.csv").exists():
            wide = pd.read_csv(path).drop(columns=outcome).pivot(index="unit", columns="period")
            found |= {f"{name}, {c}": wide[c].to_numpy(float) for c in wide.columns.unique(0)[:2]}
    large = [(name, y) for name, y in found.items() if np.isfinite(y).sum() > 1.5 * SMALL]
    rng, frames = np.random.default_rng(0), {}
    while large and len(frames) < number:
        name, y = large[len(frames) % len(large)]
        n, t = np.ceil(rng.uniform(0.5, 1.0, 2) * y.shape).astype(int)
        start, n_treated = rng.integers(y.shape[1] - t + 1), rng.choice([1, 3])
        data = treated(name, y[rng.permutation(len(y))[:n], start : start + t], n_treated)
        if (~data["treated"]).sum() >= SMALL and data["treated"].any():
            frames[f"{len(frames)}: {name}, {n} × {t}, {n_treated} treated"] = data
    return frames


def unseen(arguments: argparse.Namespace) -> None:
    """The same on random cuts."""
    if frames := random_cuts(arguments.cuts):
        summarise("unseen", {"unseen": compared("unseen", frames)})


def shapes(_: argparse.Namespace) -> None:
    """Targets: 5 times as fast, in under 1 GB. The 8 for store_sales is in its half."""
    frames = {"50 × 730": drawn(50, 730), "100 × 100, a tenth missing": drawn(100, 100, 0.1)}
    compared("shapes", frames)


def growth(_: argparse.Namespace) -> None:
    runs = calls([ROOT], {f"{n} × {t}": drawn(n, t) for n, t in ((50, 40), (500, 40), (50, 400))})
    least = runs["50 × 40"][0]["seconds"]
    rows = [
        {
            "Panel": name,
            "Seconds": f"{run['seconds']:.1f}",
            "Ratio": f"{run['seconds'] / least:.1f}",
        }
        for name, (run,) in runs.items()
    ]
    report("default_growth", rows)


def backtest(arguments: argparse.Namespace) -> None:
    """TROP's error under each choice of λ, in the cuts of corpus.py whose search has changed."""
    found, frames = {}, {}
    for name, table in corpus().items():
        for cut, (y, post) in enumerate(cuts(table)):
            if y[:, :-post].size > SMALL:
                found[f"{name} {cut}"] = name, y, post
                frames[f"{name} {cut}"] = long(y[:, :-post], 1, 1)
    rows = []
    for key, runs in side_by_side(frames, rounds=1, cov_type="none").items():
        name, y, post = found[key]
        for design in ("one", "five"):
            cases, errors = list(draws(design, y, post, name))[: arguments.most], [1.0, 1.0]
            for k, run in enumerate(() if same(*runs) else runs):
                names = ("lambda_time", "lambda_unit", "lambda_nn")
                fit = ours(pt.trop, **dict(zip(names, run["lambdas"], strict=True)))
                errors[k] = np.sqrt(np.mean([fit(*case) ** 2 for case in cases]))
            rows.append((design, name, np.log(errors[1] / errors[0])))
    logs = pd.DataFrame(rows, columns=["Treated", "panel", "log"]).groupby(["Treated", "panel"])
    table = [
        {"Treated": design, "Panels": len(own), "RMSE, now / before": f"{np.exp(own.mean()):.3f}"}
        | {"Standard error": f"{own.sem():.3f}"}
        for design, own in logs["log"].mean().groupby("Treated")
    ]
    report("default_backtest", table)


def cores(_: argparse.Namespace) -> None:
    """Target: 1.7. This is timed by the clock, so it needs a quiet machine."""
    jobs = {
        k: (DRAWN, treated(k, t.to_numpy(float), 3))
        for k, t in corpus().items()
        if k == "store_sales"
    }
    if (data := panel("kansas")) is not None:
        jobs["kansas"] = STUDIES["kansas"], data
    rows = []
    for name, given in jobs.items():
        one, two = timed(*(functools.partial(pt.trop, *given, n_jobs=n) for n in (1, 2)), rounds=15)
        row = {"Panel": name, "One, s": f"{one:.2f}", "Two, s": f"{two:.2f}"}
        rows.append(row | {"Ratio": f"{one / two:.2f}"})
    report("default_cores", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = halves, unseen, shapes, growth, backtest, cores
    main(__doc__, {part.__name__: part for part in parts}, most=40, cuts=100)

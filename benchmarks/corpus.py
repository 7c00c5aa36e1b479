"""Backtests on real panels: hide some units' last periods, and predict.

Each panel is standardised and cut in two or three ways. An estimator's RMSE of the average effect
is divided by SDID's on the same draws, and the ratios are averaged geometrically over the cuts and
then over the panels. Adaptive weights were developed on the panels of ``corpus/``. The parts
`series` and `series_levels` take panels from other sources, in ``series/``.
"""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Callable, Iterator

import joblib
import numpy as np
import pandas as pd
import real
from common import OUTPUT, corpus, data_folder, frame, main, report

import panel_trop as pt

DESIGNS = {
    "one": "One unit",
    "five": "Five at random",
    "top": "Five of the largest",
    "rising": "Five of the fastest growing",
    "few": "One unit, six donors",
    "gaps": "One unit, a tenth of the cells removed",
    "staggered": "Five, staggered",
}
PROTOCOL = ("one", "five", "top", "rising", "few")
PART_DESIGNS = {"rivals": ("one",), "series": PROTOCOL, "series_levels": ("one", "five")}
GROUPS = 60  # with 20 draws of a group, the mean ratio moves by 0.015 from seed to seed
SERIES = {  # file: its outcome. None of these shares a source with the corpus
    "airport_flights": "delayed",
    "baseball_teams": "attendance",
    "building_permits": "houses",
    "business_dynamics": "jobs_created",
    "card_spending": "food_lodging",
    "city_visits": "retail",
    "drug_scripts": "scripts_general",
    "emergency_rooms": "admissions",
    "firearm_checks": "handgun",
    "github_activity": "pushes",
    "grocery_stores": "sales",
    "juice_stores": "ounces",
    "state_energy": "home_gas",
    "tourism_regions": "holiday",
}
INDICES = ("card_spending", "city_visits")  # changes from a baseline, which have no logarithm
Draw = tuple[np.ndarray, np.ndarray]  # outcomes, and the hidden cells
Rival = Callable[[np.ndarray, np.ndarray], float]


def series(logs: bool) -> dict[str, pd.DataFrame]:
    """Return each outcome, wide. Before logarithms, one with zeros gets 2% of its median."""
    tables = {}
    for name, outcome in SERIES.items():
        if not (path := data_folder() / "series" / f"{name}.csv").exists():
            print(f"Skipping {name}: {path} is absent. See --data.")
            continue
        table = pd.read_csv(path).pivot(index="unit", columns="period", values=outcome)
        if logs and name not in INDICES:
            table = np.log(table + 0.02 * np.nanmedian(table) * (table == 0).any(axis=None))
        tables[name] = table
    return tables


def cuts(table: pd.DataFrame) -> list[tuple[np.ndarray, int]]:
    """Return the outcomes of each cut, and the number of periods that it hides."""
    y, size = table.to_numpy(float), table.shape[1]
    post = max(1, min(10, size // 4))
    shapes = [(size, post), (size - post, max(1, post // 2))]
    shapes += [(size // 2 + 2, max(2, min(10, size // 6)))] * (size >= 16)
    return [(((y - np.nanmean(y)) / np.nanstd(y))[:, :kept], hidden) for kept, hidden in shapes]


def draws(design: str, y: np.ndarray, post: int, name: str) -> Iterator[Draw]:
    rng = np.random.default_rng(zlib.crc32(f"{name} {design} {y.shape}".encode()))
    (n, size), past = y.shape, y[:, :-post]

    def hiding(y: np.ndarray, units: np.ndarray, lengths: np.ndarray | int = post) -> Draw:
        hidden = np.zeros(y.shape, bool)
        hidden[units] = np.arange(size) >= size - np.reshape(lengths, (-1, 1))
        return y, hidden

    if design in ("one", "few", "gaps"):
        for unit in rng.permutation(n)[:40]:
            others = rng.permutation(np.delete(np.arange(n), unit))[: 6 if design == "few" else n]
            own, hidden = hiding(y[np.r_[unit, others]], 0)
            removed = (rng.random(own.shape) < 0.1) & ~hidden & (design == "gaps")
            removed[0] &= not removed[0, :-post].all()
            yield np.where(removed, np.nan, own), hidden
        return
    half = max(1, past.shape[1] // 2)
    growth = np.nanmean(past[:, -half:], 1) - np.nanmean(past[:, :half], 1)
    score = {"top": np.nanmean(past, 1), "rising": growth}
    odds = np.exp(4 * pd.Series(score.get(design, np.zeros(n))).rank(pct=True).to_numpy())
    count = min(5, n // 4)
    for _ in range(GROUPS * (2 * count < n)):
        units = rng.choice(n, count, replace=False, p=odds / odds.sum())
        yield hiding(y, units, rng.integers(1, post + 1, count) if design == "staggered" else post)


def ours(function: Callable[..., pt.Result], **options: object) -> Rival:
    def fit(y: np.ndarray, hidden: np.ndarray) -> float:
        panel = pt.Panel.from_arrays(y, hidden, strict=False)
        return function(panel, cov_type="none", n_jobs=1, **options).att

    return fit


def augmented_sc(y: np.ndarray, hidden: np.ndarray) -> float:
    from mlsynth import VanillaSC

    names = {"outcome": "y", "treat": "d", "unitid": "unit", "time": "time"}
    quiet = {"display_graphs": False, "inference": False}
    return (
        VanillaSC({"df": frame(y=y, d=1 * hidden), "augment": "ridge", **names, **quiet})
        .fit()
        .effects.att
    )


def generalized_sc(y: np.ndarray, hidden: np.ndarray) -> float:
    from pyfector import fect

    ranks = (0, min(3, int((~hidden.any(axis=0)).sum()) - 3))
    return fect(
        frame(y=y, d=1 * hidden), "y", "d", ("unit", "time"), r=ranks, n_jobs=1, seed=0
    ).att_avg


def errors(name: str, table: pd.DataFrame, part: str, most: int) -> list[dict[str, object]]:
    """Return each estimator's RMSE in each cut and design of one panel."""
    warnings.simplefilter("ignore")
    rows = []
    for cut, (y, post) in enumerate(cuts(table)):
        rivals = {"SDID": ours(pt.sdid), "Adaptive": ours(pt.adaptive)}
        if part == "accuracy":
            rivals |= {"SC": ours(pt.sc), "DID": ours(pt.did)}
        if part == "rivals":
            rivals |= {"Augmented SC": augmented_sc, "Generalized SC": generalized_sc}
        for design in PART_DESIGNS.get(part, DESIGNS):
            drawn = draws(design, y, post, name)
            cases = [(own, hidden) for own, hidden in drawn if np.isfinite(own[hidden]).any()]
            cases = cases[:most]
            for rival, fit in rivals.items():
                rmse = np.sqrt(np.mean([fit(*case) ** 2 for case in cases]))
                rows.append(
                    {"panel": name, "cut": cut, "design": design, "rival": rival, "rmse": rmse}
                )
    return rows


def over_panels(
    function: Callable[..., list], tables: dict[str, pd.DataFrame], jobs: int, *arguments: object
) -> pd.DataFrame:
    calls = (joblib.delayed(function)(*item, *arguments) for item in tables.items())
    return pd.DataFrame([row for rows in joblib.Parallel(jobs)(calls) for row in rows])


def compared(part: str, tables: dict[str, pd.DataFrame], jobs: int, most: int) -> None:
    found = over_panels(errors, tables, jobs, part, most)
    if found.empty:
        return
    logs = np.log(found.pivot(index=["design", "panel", "cut"], columns="rival", values="rmse"))
    logs = logs.sub(logs.pop("SDID"), axis=0).groupby(["design", "panel"]).mean()
    rows = []
    for design in found["design"].unique():
        panels, own = logs.loc[design], np.exp(logs.loc[design, "Adaptive"])
        means = {rival: f"{np.exp(mean):.3f}" for rival, mean in panels.mean().items()}
        spread = f"{(own.map(np.log).sem() * np.exp(np.log(own).mean())):.3f}"
        rows.append({"Treated": DESIGNS[design], **means, "Adaptive: standard error": spread})
        rows[-1] |= {"Panels won": int((own < 1).sum()), "Worst": f"{own.max():.2f}"}
    own = np.exp(logs.loc["one", "Adaptive"]).sort_values()
    lost = ", ".join(f"{name} {ratio:.2f}" for name, ratio in own[own >= 1].items())
    report(f"corpus_{part}", rows, f"With one unit, adaptive weights lose on: {lost or 'none'}.")
    np.exp(logs).to_csv(OUTPUT / f"corpus_{part}.csv")


if __name__ == "__main__":
    parts = {
        "accuracy": lambda given: compared("accuracy", corpus(), given.jobs, given.most),
        "rivals": lambda given: compared("rivals", corpus(), given.jobs, min(given.most, 10)),
        "series": lambda given: compared("series", series(True), given.jobs, given.most),
        "series_levels": lambda given: compared(
            "series_levels", series(False), given.jobs, given.most
        ),
        "coverage": real.coverage,
        "relative": real.relative,
        "covariates": real.covariates,
        "covariates_trop": lambda given: real.covariates(given, ("trop",)),
    }
    main(__doc__, parts, jobs=-1, most=GROUPS, draws=100)

"""Whether a plan comes true: it is made on a panel's earlier periods, and tested on later ones.

The panels are amounts in raw units, whose units differ in size: the series, and some of the corpus.
Each has at most 40 units and its last 96 periods. A study lasts a twelfth of those, and from two
to eight. The last four such windows are kept from the plan. In each, the call that the plan prints
is run twice: on the data as they are, and with the promised percentage planted.
With ``--others 1`` the outcomes are other columns of the series, on which the search was not tuned.
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from common import OUTPUT, corpus, data_folder, frame, main, report
from corpus import INDICES, SERIES

import panel_trop as pt

PAST, LATER, MOST_UNITS, MOST_PERIODS = "y ~ 1 | unit + time", 4, 40, 96
AMOUNTS = SERIES | {"artist_streams": "listeners", "state_economy": "jobs"}
ALIKE = (*INDICES, "baseball_teams")  # whose units are of one size
CORPUS = (
    *("covid_cases", "fossil_generation", "hourly_pm25", "market_sales"),
    *("monthly_theft", "road_deaths", "store_sales", "transport_co2"),
)
OTHERS = {
    "airport_flights": ("flights", "delay_minutes"),
    "artist_streams": ("playlist_reach",),
    "building_permits": ("houses_value", "flats"),
    "business_dynamics": ("jobs_destroyed", "openings"),
    "drug_scripts": ("scripts_concessional", "cost_general"),
    "emergency_rooms": ("attendances", "breaches"),
    "firearm_checks": ("long_gun", "multiple"),
    "github_activity": ("developers", "repositories"),
    "grocery_stores": ("baskets", "items"),
    "juice_stores": ("revenue", "tropicana_ounces"),
    "state_economy": ("gdp", "establishments"),
    "state_energy": ("commercial_gas", "transport_diesel"),
    "tourism_regions": ("visiting", "business"),
}


class Setting(NamedTuple):
    """A kind of study, and the ways in which its units are come by."""

    estimator: str
    relative: bool
    treated: int
    ways: tuple[str, ...]
    arms: int = 1


NAMED, PERCENT, AMOUNT = "named", "chosen", "chosen for mde"
SETTINGS = (
    Setting("adaptive", True, 3, (NAMED, PERCENT, AMOUNT)),
    Setting("adaptive", True, 5, (NAMED, PERCENT)),
    Setting("adaptive", False, 3, (NAMED, PERCENT, AMOUNT)),
    Setting("adaptive", True, 2, (NAMED, PERCENT), arms=2),
    Setting("adaptive", False, 5, (NAMED,)),  # its test is the bootstrap
)


def unequal_panels(others: bool) -> dict[str, np.ndarray]:
    tables = {name: table for name, table in corpus().items() if name in CORPUS and not others}
    for name, column in sorted(AMOUNTS.items()):
        if name not in ALIKE and (path := data_folder() / "series" / f"{name}.csv").exists():
            wide = pd.read_csv(path).pivot(index="unit", columns="period")
            tables |= (
                {f"{name}:{c}": wide[c] for c in OTHERS[name]} if others else {name: wide[column]}
            )
    if others:  # a unit with nothing to lift cannot be treated
        tables = {k: t[t.iloc[:, -MOST_PERIODS:].median(axis=1) > 0.0] for k, t in tables.items()}
    rng = np.random.default_rng(0)
    return {
        name: table.to_numpy(float)[rng.permutation(len(table))[:MOST_UNITS], -MOST_PERIODS:]
        for name, table in tables.items()
    }


def plans(history: pd.DataFrame, setting: Setting, sets: int, seed: int, **options) -> Iterator:
    """Yield each way's plans."""
    rng, size = np.random.default_rng(seed), {"n_treated": setting.treated, "arms": setting.arms}
    for way in setting.ways:
        if way in (PERCENT, AMOUNT):
            minimize = "mde_percent" if way == PERCENT else "mde"
            yield way, pt.choose_units(PAST, history, minimize=minimize, **size, **options)
        for k in range(sets * (way == NAMED)):
            units = rng.permutation(history["unit"].unique())[: setting.treated * setting.arms]
            arms = units.reshape(setting.arms, -1).tolist()
            yield way, pt.power(PAST, history, units=arms, seed=k, **options)


def tested(plan, data: pd.DataFrame, start: int, arms: list[str]) -> Iterator[dict]:
    """Run the plan's own call, with no effect and with the promised lift. Yields a row an arm."""
    data = plan.assign(data, start)
    promises = pd.DataFrame({"mde": plan.mde, "percent": plan.mde_percent}, arms)
    lifts = data[arms].to_numpy() @ promises["percent"].fillna(0.0).to_numpy() / 100.0
    null, lifted = (
        eval(plan.call, {"pt": pt, "data": version}).tidy()
        for version in (data, data.assign(y=data["y"] * (1.0 + lifts)))
    )
    ranges = plan.mde_interval if len(arms) > 1 else {arms[0]: plan.mde_interval}
    for k, arm in enumerate(arms):
        promised = np.isfinite(promises["percent"].iloc[k])
        yield {
            "arm": arm,
            "found": float(lifted["lower"].iloc[k] > 0.0) if promised else np.nan,
            "false": null["pvalue"].iloc[k] < 0.05,
            "needed_up": -null["lower"].iloc[k],  # the added amount that would just be found
            "needed_down": null["upper"].iloc[k],
            **promises.iloc[k],
            **dict(zip(("low", "high"), ranges[arm], strict=True)),
        }


def trials(name: str, y: np.ndarray, setting: Setting, given: argparse.Namespace) -> list[dict]:
    warnings.simplefilter("ignore")
    post, data, rows = int(np.clip(y.shape[1] // 12, 2, 8)), frame(y=y), []
    known = y.shape[1] - LATER * post
    options = {"estimator": setting.estimator, "relative": setting.relative, "n_post": post}
    options |= {"windows": given.windows, "reps": given.draws, "n_jobs": 1}
    arms = [f"arm_{k + 1}" for k in range(setting.arms)] if setting.arms > 1 else ["treated"]
    seed = zlib.crc32(f"{name} {setting}".encode())
    made = plans(data[data["time"] < known], setting, given.sets, seed, **options)
    for number, (way, plan) in enumerate(made):
        labels = {"panel": name, "setting": SETTINGS.index(setting), "way": way, "plan": number}
        for start in known + post * np.arange(LATER):
            with joblib.parallel_config(backend="sequential"):
                rows += [
                    labels | r for r in tested(plan, data[data["time"] < start + post], start, arms)
                ]
    return rows


def share(rows: pd.DataFrame, column: str) -> str:
    """Return a percentage, with a standard error that takes only the files as independent."""
    files = rows["panel"].str.partition(":")[0]
    means = 100.0 * rows.groupby(files)[column].mean().dropna().astype(float)
    return f"{means.mean():.1f} ± {means.sem():.1f}"


def scored(found: pd.DataFrame) -> pd.DataFrame:
    """Add whether the promised amount is found, and whether the interval holds the later truth."""
    needed, keys = ["needed_up", "needed_down"], ["panel", "setting", "plan", "arm"]
    truths = found.melt(keys, needed).groupby(keys)["value"].quantile(0.8).rename("truth")
    found = found.join(truths, on=keys)
    return found.assign(
        held=found["truth"].between(found["low"], found["high"]),
        added=found[needed].lt(found["mde"], axis=0).mean(axis=1),
    )


def figures(rows: pd.DataFrame) -> dict[str, object]:
    return {
        "Studies": len(rows),
        "No promise, %": f"{100 * rows['percent'].isna().mean():.0f}",
        "Lift found, %": share(rows, "found"),
        "Amount found, %": share(rows, "added"),
        "False alarms, %": share(rows, "false"),
        "Interval holds, %": share(rows, "held"),
    }


def promises(given: argparse.Namespace) -> None:
    panels, settings = (
        list(unequal_panels(given.others).items()),
        SETTINGS[given.first : given.last],
    )
    jobs = [(*item, setting, given) for setting in settings for item in panels[: given.panels]]
    done = joblib.Parallel(given.jobs)(joblib.delayed(trials)(*job) for job in jobs)
    if done:
        OUTPUT.mkdir(exist_ok=True)
        found = pd.DataFrame([row for rows in done for row in rows])
        found.to_csv(OUTPUT / "planning.csv", index=False)
        tabulate(found)


def tabulate(found: pd.DataFrame) -> None:
    found, rows = scored(found), []
    logs = np.log(found["percent"]).groupby([found[k] for k in ("setting", "way", "panel")]).mean()
    for (index, way), some in found.groupby(["setting", "way"], sort=False):
        own = SETTINGS[index]
        rows.append({"Estimator": own.estimator, "Relative": own.relative, "Units": way})
        rows[-1] |= {"Treated": f"{own.arms} × " * (own.arms > 1) + str(own.treated)} | figures(
            some
        )
        ratio = np.exp((logs[index, way] - logs[index, NAMED]).mean())
        rows[-1]["Percent / named"] = f"{ratio:.2f}" * (way in (PERCENT, AMOUNT))
    for way, some in found.groupby(found["way"].replace(AMOUNT, PERCENT), sort=False):
        rows.append({"Estimator": "all", "Units": way} | figures(some))
    by_panel = 100 * found.groupby("panel")[["found", "added", "false", "held"]].mean()
    factor = np.sqrt(found["high"] / found["low"]).median()
    note = f"The interval's median factor is {factor:.2f}.\n\n{by_panel.astype(float).round()}"
    report("planning", rows, note)


if __name__ == "__main__":
    limits = {"panels": 99, "first": 0, "last": len(SETTINGS)}  # to run some of the settings
    main(__doc__, {"promises": promises}, sets=2, others=0, windows=8, draws=40, jobs=-1, **limits)

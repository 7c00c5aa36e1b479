"""Intervals, sizes and covariates on real panels in their own units: parts of ``corpus.py``.

Some units' last periods are marked as treated, with no effect. The cut alternates between the end
of the panel and one window earlier. A series has at most 50 units and its last 60 periods.
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator

import joblib
import numpy as np
import pandas as pd
from common import corpus, data_folder, report

import panel_trop as pt

MODELS = {  # file: the outcome, and then its covariates
    "airport_flights": "delayed flights weather_delays",
    "artist_streams": "listeners playlists playlist_reach",
    "baseball_teams": "attendance wins home_runs",
    "building_permits": "houses flats",
    "business_dynamics": "jobs_created firms closings",
    "card_spending": "food_lodging grocery apparel health transport",
    "city_visits": "retail work transit parks",
    "drug_scripts": "scripts_general scripts_concessional",
    "emergency_rooms": "admissions attendances",
    "firearm_checks": "handgun long_gun other_gun",
    "github_activity": "pushes developers organizations",
    "grocery_stores": "sales households",
    "juice_stores": "ounces price",
    "state_economy": "jobs population weekly_wage",
    "state_energy": "home_gas commercial_gas commercial_gas_price diesel_price",
    "tourism_regions": "holiday visiting business",
    "web_searches": "site_a site_b vpn",
}
INDICES = ("card_spending", "city_visits", "web_searches")  # which have no size or logarithm
DESIGNS = {"one": "One unit", "five": "Five", "top": "Five of the largest", "half": "Half"}
UNEQUAL = 3.0  # the ratio of the ninth decile of the units' sizes to the first


def columns(name: str) -> list[np.ndarray]:
    """Return a file's outcome and covariates, or nothing if it is absent."""
    if not (path := data_folder() / "series" / f"{name}.csv").exists():
        print(f"Skipping {name}: {path} is absent. See --data.")
        return []
    wide = pd.read_csv(path).pivot(index="unit", columns="period")
    units = np.sort(np.random.default_rng(0).permutation(len(wide))[:50])
    return [wide[column].to_numpy(float)[units, -60:] for column in MODELS[name].split()]


def logged(y: np.ndarray) -> np.ndarray:
    return np.log(y + 0.02 * np.nanmedian(y) * (y == 0).any())


def amounts() -> dict[str, np.ndarray]:
    """Return the outcomes of the series that are not indices."""
    return {name: found[0] for name in MODELS if name not in INDICES and (found := columns(name))}


def cases(name: str, y: np.ndarray, design: str, count: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield outcomes, and the cells that count as treated."""
    (n, size), rng = y.shape, np.random.default_rng(zlib.crc32((name + design).encode()))
    post, order = max(1, min(10, size // 4)), np.resize(rng.permutation(n), count)
    for k in range(count):
        kept, length = (y[:, :-post], max(1, post // 2)) if k % 2 else (y, post)
        ranks = pd.Series(np.nanmean(kept[:, :-length], axis=1)).rank(pct=True).to_numpy()
        odds, many = (
            np.exp(4 * ranks * (design == "top")),
            n // 2 if design == "half" else min(5, n // 4),
        )
        units = order[k] if design == "one" else rng.choice(n, many, False, odds / odds.sum())
        treated = np.zeros(kept.shape, bool)
        treated[units, -length:] = True
        if np.isfinite(kept[treated]).any():
            yield kept, treated


def gathered(rows_of: Callable, panels: dict, given: argparse.Namespace, *more) -> pd.DataFrame:
    def quietly(name: str, values: object) -> list[dict]:
        warnings.simplefilter("ignore")
        with joblib.parallel_config("sequential"):
            return [{"panel": name} | row for row in rows_of(name, values, *more)]

    found = joblib.Parallel(given.jobs)(joblib.delayed(quietly)(*item) for item in panels.items())
    return pd.DataFrame([row for rows in found for row in rows])


def half_width(result: pt.Result) -> float:
    return result.conf_int()["upper"].iloc[0] - result.att


def typical(ratios: pd.Series) -> str:
    return f"{np.exp(np.log(ratios).mean()):.3f}"


def percent(flags: pd.Series) -> str:
    return f"{100 * flags.mean():.1f}"


def _defaults(name: str, y: np.ndarray, count: int) -> Iterator[dict]:
    """The λ are tuned once, on the periods that no case hides."""
    for scale, values in (("levels", y[:, -32:]), ("logs", logged(y)[:, -32:])):
        early = values[:, : -values.shape[1] * 3 // 8]
        late = np.arange(early.shape[1]) >= 0.75 * early.shape[1]  # tuning forecasts that far
        last = np.outer(np.arange(len(y)) == 0, late)
        past = pt.Panel.from_arrays(np.where(last, 0.0, early), last)
        chosen = {
            f"lambda_{k}": v for k, v in pt.trop(past, cov_type="none").lambdas._asdict().items()
        }
        options = {"trop": chosen, "mc": {"lambda_nn": pt.mc(past, cov_type="none").lambdas.nn}}
        for design in ("one", "five"):
            for case in cases(name, values, design, count):
                for key in ("adaptive", "trop", "sdid", "sc", "difp", "did", "mc"):
                    result = getattr(pt, key)(
                        pt.Panel.from_arrays(*case), reps=30, **options.get(key, {})
                    )
                    warned = any(isinstance(w, pt.InferenceWarning) for w in result.warnings)
                    row = {"scale": scale, "design": design, "estimator": key, "warned": warned}
                    yield row | {"error": abs(result.att), "half": half_width(result)}


def coverage(given: argparse.Namespace) -> None:
    """Every estimator's default interval, from 30 draws, on the last 32 periods of the series."""
    found, rows = gathered(_defaults, amounts(), given, min(given.most, 24)), []
    for key in found["estimator"].unique() if len(found) else ():
        rows.append({"Estimator": key})
        for (scale, design), some in found.groupby(["scale", "design"], sort=False):
            own, widths = (
                some[some["estimator"] == key],
                some.groupby(["estimator", "panel"])["half"].mean(),
            )
            width = float(typical(widths[key] / widths["adaptive"]))
            rows[-1][f"{DESIGNS[design]}, {scale}"] = (
                f"{percent(own['error'] <= own['half'])} ({width:.2f})"
            )
        own = found[(found["estimator"] == key) & ~found["warned"]]
        rows[-1]["Where no warning is given"] = percent(own["error"] <= own["half"])
    report("corpus_coverage", rows, "Coverage in percent, and the width over adaptive weights'.")


def _relative(name: str, y: np.ndarray, count: int) -> Iterator[dict]:
    """A lift of a tenth is planted, so the truth is 10% in every design."""
    for design in DESIGNS:
        for own, treated in cases(name, y, design, count if design == "one" else count // 2):
            panel = pt.Panel.from_arrays(own * (1 + 0.1 * treated), treated)
            truth, row = 0.1 * np.nanmean(own[treated]), {"design": design}
            if not truth > 0.0:
                continue
            try:
                for key in ("adaptive", "sdid", "did"):
                    result = getattr(pt, key)(
                        panel, relative=True, reps=30 if key == "sdid" else 200
                    )
                    row[f"{key} covers"] = abs(result.att - truth) <= half_width(result)
                    row[f"{key}, relative"] = result.att / truth - 1
                    row[f"{key}, levels"] = getattr(pt, key)(panel, cov_type="none").att / truth - 1
            except pt.PanelError:  # the treated unit has no size
                continue
            yield row


def relative(given: argparse.Namespace) -> None:
    """The panels of unequal units: errors in percent with one treated unit, and coverage."""
    panels = {name: table.to_numpy(float) for name, table in corpus().items()} | amounts()
    deciles = {name: np.quantile(np.nanmean(y, axis=1), [0.1, 0.9]) for name, y in panels.items()}
    panels = {
        name: y
        for name, y in panels.items()
        if np.nanmin(y) >= 0.0
        and deciles[name][1] > UNEQUAL * deciles[name][0]
        and "log" not in name
    }
    found, rows = gathered(_relative, panels, given, min(given.most, 40)), []
    for key in ("adaptive", "sdid", "did") if len(found) else ():
        errors = (
            found[found["design"] == "one"]
            .groupby("panel")
            .agg({name: lambda e: np.sqrt(np.mean(e**2)) for name in found if ", " in name})
        )
        rows.append({"Estimator": key})
        for how in ("levels", "relative"):
            rows[-1][f"Error, {how}"] = typical(errors[f"{key}, {how}"] / errors["sdid, levels"])
        for design, label in DESIGNS.items():
            rows[-1][f"{label}, %"] = percent(found.loc[found["design"] == design, f"{key} covers"])
    report("corpus_relative", rows, f"{len(panels)} panels: {', '.join(panels)}.")


def _covariates(name: str, found: list[np.ndarray], count: int, keys: tuple) -> Iterator[dict]:
    """The three cuts of the accuracy study, with each of some units treated in turn.

    Where the default keeps the two-way slopes, its fit also stands for ``"residualize"``.
    """
    y, *others = found if name in INDICES else map(logged, found)
    (n, size), post = y.shape, min(10, y.shape[1] // 4)
    cuts = (
        (size, post),
        (size - post, max(1, post // 2)),
        (size // 2 + 2, max(2, min(10, size // 6))),
    )
    for kept, length in cuts:
        tuning: dict = {}
        covariates = {f"x{k}": x[:, :kept] for k, x in enumerate(others)}
        for unit in np.random.default_rng(kept).permutation(n)[:count]:
            treated = np.outer(np.arange(n) == unit, np.arange(kept) >= kept - length)
            if not np.isfinite(y[:, :kept][treated]).any():
                continue
            bare = pt.Panel.from_arrays(y[:, :kept], treated, strict=False)
            full = pt.Panel.from_arrays(y[:, :kept], treated, covariates, strict=False)
            for key in keys:
                squares = {}
                for method in ("none", "auto", "residualize"):
                    options = {"cov_type": "none", "n_jobs": 1}
                    if method != "none":
                        options["covariate_method"] = method
                    if key == "trop":
                        options |= tuning
                    result = getattr(pt, key)(bare if method == "none" else full, **options)
                    if key == "trop":
                        lambdas = result.lambdas._asdict()
                        tuning = {f"lambda_{k}": v for k, v in lambdas.items()}
                    squares[method] = result.att**2
                    if method == "auto" and not result._fit.traits.learnt_slopes:
                        break
                switched = "residualize" in squares
                squares.setdefault("residualize", squares["auto"])
                yield {"cut": kept, "estimator": key, "switched": switched, **squares}


def covariates(given: argparse.Namespace, keys: tuple = ("adaptive", "sdid")) -> None:
    """Errors with covariates, over those with none. TROP is tuned once a cut, without them."""
    panels = {name: found for name in MODELS if (found := columns(name))}
    found = gathered(_covariates, panels, given, min(given.most, 30), keys)
    rows = []
    for key, own in found.groupby("estimator") if len(found) else ():
        logs = np.log(own.groupby(["panel", "cut"])[["none", "auto", "residualize"]].mean()) / 2
        ratios = np.exp(logs.sub(logs.pop("none"), axis=0).groupby("panel").mean())
        row = {"Estimator": key}
        for method, ratio in ratios.items():
            row[method] = typical(ratio)
            row[f"{method}, worst"] = f"{ratio.max():.2f}, {ratio.idxmax()}"
        shares = own.groupby("panel")["switched"].mean()
        row["Learnt slopes"] = ", ".join(
            f"{name} {share:.0%} ({ratios['residualize'][name]:.2f} to {ratios['auto'][name]:.2f})"
            for name, share in shares[shares > 0].items()
        )
        rows.append(row)
    report(f"corpus_covariates_{keys[0]}", rows)

"""The measurements behind the advice on searches, covariates and seasonal weights."""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
from backtest import PANELS
from common import main, panel, report

import panel_trop as pt


def search(arguments: argparse.Namespace) -> None:
    """The cycle against every combination, with one unit treated in its last five periods."""
    rows = []
    for name, (file, formula, _) in PANELS.items():
        if (data := panel(file)) is None:
            continue
        unit = data[formula.split("|")[1].split()[0]]
        late = data["year"].rank(method="dense", ascending=False) <= 5
        data["last"] = (unit == unit.iloc[-1]) & late
        formula = formula.replace("~ 1", "~ last")
        cycle, grid = (
            pt.trop(formula, data, search=s, cov_type="none").tuning for s in ("cycle", "grid")
        )
        ratio = f"{cycle['score'].min() / grid['score'].min():.3f}"
        rows.append(
            {"Panel": name, "Score / grid's": ratio, "Candidates": f"{len(cycle)} / {len(grid)}"}
        )
    report("search", rows)


def frame(**arrays: np.ndarray) -> pd.DataFrame:
    unit, time = np.indices(arrays["y"].shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": time} | {k: v.ravel() for k, v in arrays.items()})


def covariates(arguments: argparse.Namespace) -> None:
    """The coefficient is 1, the effect 0, and the covariate shares the outcome's factors."""
    fits = {"residualize": [], "simultaneous": []}
    for seed in range(arguments.runs):
        rng = np.random.default_rng(seed)
        common = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 20))
        treated = (np.arange(40) < 5)[:, None] & (np.arange(20) >= 16)
        x = 0.5 * common + rng.normal(size=common.shape) + treated
        data = frame(y=x + common + 0.3 * rng.normal(size=x.shape), x=x, treated=treated)
        for option, found in fits.items():
            options = {"covariate_method": option, "cov_type": "none"}
            found.append(pt.trop("y ~ treated + x | unit + time", data, **options).params)
    rows = []
    for option, found in fits.items():
        means, errors = pd.DataFrame(found).mean(), pd.DataFrame(found).sem()
        cells = {name: f"{means[name]:.2f} ± {errors[name]:.2f}" for name in means.index}
        rows.append(
            {"Option": option, "Coefficient (1)": cells["x"], "Effect (0)": cells["treated"]}
        )
    report("covariates", rows)


def seasons(arguments: argparse.Namespace) -> None:
    """Each unit has a seasonal pattern of its own, and the true effect is 0."""
    errors = {"default": [], "seasonal(12)": []}
    for seed in range(arguments.runs):
        rng = np.random.default_rng(seed)
        y = np.tile(rng.normal(size=(15, 12)), 5) + 0.3 * rng.normal(size=(15, 60))
        data = frame(y=y, treated=(np.arange(15) < 1)[:, None] & (np.arange(60) >= 54))
        for name, distance in zip(errors, (None, pt.seasonal(12)), strict=True):
            result = pt.trop(
                "y ~ treated | unit + time", data, time_distance=distance, cov_type="none"
            )
            errors[name] += list(result.cell_effects)
    rmse = {name: f"{np.sqrt(np.mean(np.square(values))):.2f}" for name, values in errors.items()}
    report("seasons", [{"Time distance": name, "Cell RMSE": value} for name, value in rmse.items()])


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (search, covariates, seasons)}, runs=20)

"""How often the interval of a logarithm's total holds the planted total."""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
from common import main, report

import panel_trop as pt

CONTROLS = 40
PERIODS = 30
TREATED_PERIODS = 10
DESIGNS = {
    "none": "No effect, noise 0.2",
    "noisy": "No effect, noise 0.5",
    "unequal": "Small units gain 30%, and large ones lose 5%",
    "growing": "An effect that grows to 50%",
    "largest": "No effect; the largest and quietest units",
    "staggered": "No effect; three cohorts, and a random walk",
}


def generate(design: str, treated: int, seed: int) -> pd.DataFrame:
    """Return units of lognormal size, with their outcome `y` and its untreated value `usual`."""
    rng = np.random.default_rng([9, seed, treated, list(DESIGNS).index(design)])
    unit, time = np.indices((treated + CONTROLS, PERIODS))
    size = rng.lognormal(5.0, 1.0, (len(unit), 1))
    noise = rng.normal(0.0, 0.5 if design == "noisy" else 0.2, unit.shape)
    start = np.full(unit.shape, PERIODS - TREATED_PERIODS)
    if design == "largest":
        size = -np.sort(-size, axis=0)
        noise *= np.minimum(20.0 / np.sqrt(size), 4.0)
    if design == "staggered":
        start += 4 * (unit % 3 - 1)
        noise = noise.cumsum(axis=1) / 4.0
    on = (unit < treated) & (time >= start)
    lift = np.zeros(unit.shape)
    if design == "unequal":
        lift += np.where(size > np.median(size[:treated]), -0.05, 0.3)
    if design == "growing":
        lift += 0.5 * (time - start + 1) / TREATED_PERIODS
    usual = size * np.exp(rng.normal(0.0, 0.1, PERIODS) + noise)
    columns = {"unit": unit, "time": time, "on": on, "usual": usual, "y": usual * (1 + lift * on)}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _row(estimator: str, treated: int, design: str, given: argparse.Namespace) -> dict:
    covered = []
    errors = []
    for seed in range(given.runs):
        data = generate(design, treated, seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pt.PanelTropWarning)
            result = getattr(pt, estimator)(
                "log(y) ~ on | unit + time", data, reps=given.draws, seed=seed, n_jobs=1
            )
            total = result.lift().loc["total"]
        truth = (data["y"] - data["usual"]).sum()
        covered.append(total["lower"] <= truth <= total["upper"])
        errors.append(100 * (total["estimate"] - truth) / data.loc[data["on"], "usual"].sum())
    row = {
        "Estimator": estimator,
        "Treated": treated,
        "Design": DESIGNS[design],
        "Coverage, %": f"{100 * np.mean(covered):.1f}",
        "Bias, %": f"{np.mean(errors):+.1f}",
        "Standard deviation, %": f"{np.std(errors):.1f}",
    }
    print(row, flush=True)
    return row


def did(given: argparse.Namespace) -> None:
    rows = [_row("did", treated, design, given) for treated in (30, 3) for design in DESIGNS]
    report("totals_did", rows, "Errors are in per cent of the untreated total.")


def sdid(given: argparse.Namespace) -> None:
    rows = [_row("sdid", 10, design, given) for design in ("noisy", "unequal")]
    report("totals_sdid", rows, "Errors are in per cent of the untreated total.")


if __name__ == "__main__":
    main(__doc__, {"did": did, "sdid": sdid}, runs=400, draws=100)

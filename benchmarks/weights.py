"""The bias and the coverage of estimates under ``weights``.

``bias`` gives a false treatment, from 2014, to half of the states that never expand Medicaid.
``coverage`` generates 10 periods of two-way effects and AR(1) noise with coefficient 0.5. Weights
are lognormal with σ = 1.4, about as unequal as the populations of US counties.
"""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import main, panel, report

import panel_trop as pt

PERIODS = 10
POINT = {"cov_type": "none", "n_jobs": 1, "progress": False}
ESTIMATORS = {"DID": pt.did, "SDID": pt.sdid, "TROP": pt.trop, "Adaptive": pt.adaptive}


def bias(arguments: argparse.Namespace) -> None:
    data = panel("medicaid")
    if data is None:
        return
    data = data[~(data["expansion"] <= data["year"].max())]
    states = np.unique(data["state"])
    formula = "rate ~ treated | county + year"
    errors = []
    for draw in range(arguments.draws):
        chosen = np.random.default_rng(draw).permutation(states)[: len(states) // 2]
        false = data.assign(treated=data["state"].isin(chosen) & (data["year"] >= 2014))
        for option in ("effect_weights", "weights"):
            for name, estimator in ESTIMATORS.items():
                result = estimator(formula, false, **POINT, **{option: "adults_2013"})
                errors.append({"option": option, "estimator": name, "error": result.att})
    rows = []
    for option, some in pd.DataFrame(errors).groupby("option"):
        row: dict[str, object] = {"Mean error (RMSE)": f"`{option}`"}
        for name, own in some.groupby("estimator", sort=False)["error"]:
            row[str(name)] = f"{own.mean():.1f} ({np.sqrt((own**2).mean()):.1f})"
        rows.append(row)
    report("weights_bias", rows, f"{arguments.draws} draws from {len(states)} states.")


@dataclass(frozen=True)
class Design:
    """With `rates`, most of the noise falls with a unit's weight, as that of a rate does."""

    units: int
    treated: int
    rates: bool
    cluster_size: int = 1
    history: int = PERIODS - 3


DESIGNS = [
    Design(units, treated, rates, size)
    for units, treated, size in [(100, 50, 1), (100, 12, 1), (40, 3, 1), (160, 80, 4), (160, 12, 4)]
    for rates in (False, True)
]
DESIGNS += [Design(40, 3, rates, history=1) for rates in (False, True)]


def generate(design: Design, seed: int) -> pd.DataFrame:
    """Return a panel with no effect, whose first units are treated in the last three periods."""
    rng = np.random.default_rng([seed, design.units, design.treated, design.rates])
    people = rng.lognormal(0.0, 1.4, design.units)
    cluster = np.arange(design.units) // design.cluster_size
    noise, shared = rng.normal(size=(2, design.units, PERIODS))
    if design.rates:
        noise *= np.sqrt(0.1 + 1.0 / people)[:, None]
    if design.cluster_size > 1:
        noise += 0.5 * shared[cluster]
    for period in range(1, PERIODS):
        noise[:, period] += 0.5 * noise[:, period - 1]
    outcome = noise + rng.normal(size=(design.units, 1)) + rng.normal(size=PERIODS)
    unit, time = np.indices(outcome.shape).reshape(2, -1)
    treated = (unit < design.treated) & (time >= PERIODS - 3)
    columns = {"unit": unit, "time": time, "y": outcome.ravel(), "treated": treated}
    data = pd.DataFrame(columns | {"people": people[unit], "cluster": cluster[unit]})
    return data[time >= PERIODS - 3 - design.history]


def coverage(arguments: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", pt.PanelTropWarning)
    rows = []
    for design in DESIGNS:
        cluster = "cluster" if design.cluster_size > 1 else None
        options = {"weights": "people", "cluster": cluster, "reps": 100, "n_jobs": 1}
        runs = []
        for seed in range(arguments.runs):
            result = pt.did("y ~ treated | unit + time", generate(design, seed), **options)
            runs.append(result.tidy().assign(bootstrap=result.cov_type == "bootstrap"))
        table = pd.concat(runs)
        covered = (table["lower"] <= 0.0) & (table["upper"] >= 0.0)
        ratio = np.sqrt((table["std_error"] ** 2).mean() / (table["estimate"] ** 2).mean())
        clusters = f", in clusters of {design.cluster_size}" if cluster else ""
        rows.append(
            {
                "Treated units": f"{design.treated} of {design.units}{clusters}",
                "Earlier periods": design.history,
                "Noise": "Falls with weight" if design.rates else "Equal",
                "Bootstrap, %": f"{100 * table['bootstrap'].mean():.0f}",
                "Coverage, %": f"{100 * covered.mean():.1f}",
                "Standard error over RMSE": f"{ratio:.2f}",
            }
        )
    report("weights_coverage", rows, f"DID, with {arguments.runs} runs a design and 100 draws.")


if __name__ == "__main__":
    main(__doc__, {"bias": bias, "coverage": coverage}, draws=32, runs=400)

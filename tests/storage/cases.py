"""Small fits over every estimator, design and option."""

import warnings

import numpy as np

import panel_trop as pt
from tests.helpers import generate

ESTIMATORS = ("trop", "did", "mc", "sc", "difp", "sdid", "adaptive")
DESIGNS = {
    "one": (7,),
    "block": (7,) * 6,
    "staggered": (5, 5, 7, 7, 7, 8),
    "on and off": (4, 5, 5, 6, 7, 7),
    "ragged": (6, 6, 7, 7, 7),
}
OPTIONS = {
    "cov_type": ["auto", "bootstrap", "placebo", "studentized", "jackknife", "none"],
    "relative": [False, False, True],
    "covariate_method": ["residualize", "learnt"],
    "cluster": [None, None, "pair"],
    "effect_weights": [None, "size"],
    "anticipation": [0, 0, 1],
    "carryover": [0, 0, 1],
    "retune": [False, False, True],
    "aggregate": [None, None, "mean", "sum"],
    "within": [None, None, "half"],
    "seed": [0, 3],
}
OWN = {
    "trop": {
        "method": ["local", "pooled", "joint"],
        "covariate_method": ["residualize", "learnt", "simultaneous"],
        "lambda_time": [0.2, (0.0, 0.5)],
        "lambda_unit": [0.0, 0.3],
        "lambda_nn": [2.0, np.inf, (2.0, np.inf)],
        "cv": [None, "loo", "placebo"],
        "cv_cells": [8],
        "search": ["cycle", "grid"],
        "time_distance": [None, pt.seasonal(4)],
        "unit_distance": [None, pt.mahalanobis(["size", "x"])],
    },
    "mc": {"lambda_nn": [2.0, (1.0, 4.0)], "cv_cells": [8]},
    "adaptive": {"season": [None, 0, 4]},
}
FORMULAS = [
    "y ~ treated | unit + time",
    "y ~ treated + x | unit + time",
    "log(y) ~ treated + x + size | unit + time",
    "log(y + 1) ~ treated | unit + time",
    "y ~ arms(tv, radio) | unit + time",
    "y ~ arms(cost=tv, radio) + x | unit + time + half:time",
]


def frame(design="staggered", seed=0, n=16, people=False):
    """Return a positive panel with columns for every option, and one that none of them reads."""
    rng, data = np.random.default_rng(seed), generate(n, 10, DESIGNS[design], seed)
    number = data["unit"].str[1:].astype(int)
    data = data.assign(
        y=(data["y"] + 15.0) * (1.0 + number % 3),
        size=1.0 + number % 4,
        pair="p" + (number // 2).astype(str),
        region=np.where(number % 2, "east", "west"),
        half=number // 2 % 2,
        cost=rng.random(len(data)) * data["treated"],
        patient="confidential",
    )
    if design == "on and off":
        data.loc[(data["time"] >= 2008) & (number < 3), "treated"] = 0
    data = data.assign(tv=data["treated"] * (number % 3 > 0), radio=data["treated"] * (number < 2))
    data["radio"] |= data["treated"] & ~data["tv"]
    if design == "ragged":  # with a period and a unit that have nothing
        data = data[(data["time"] != 2002) & (rng.random(len(data)) > 0.05)].copy()
        data.loc[data["unit"] == "u09", "y"] = np.nan
    if people:
        data = data.loc[data.index.repeat(rng.integers(1, 4, len(data)))]
        noise = rng.random((3, len(data)))
        data = data.assign(y=data["y"] + noise[0], w=noise[1] + 0.5, cost=data["cost"] * noise[2])
    return data.sample(frac=1, random_state=seed)


def fit(estimator="did", design="staggered", formula=FORMULAS[0], data=None, **options):
    people = options.get("aggregate") is not None
    data = frame(design, people=people) if data is None else data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pt.PanelTropWarning)
        return getattr(pt, estimator)(formula, data, **{"reps": 6, "n_jobs": 1} | options)


def drawn(seed):
    """Return the keywords of `fit` for a case at random. The estimators and designs take turns."""
    rng, estimator = np.random.default_rng(seed), ESTIMATORS[seed % len(ESTIMATORS)]
    levels = {"formula": FORMULAS} | OPTIONS | OWN.get(estimator, {})
    options = {name: values[rng.integers(len(values))] for name, values in levels.items()}
    if options["aggregate"]:
        options["row_weights"] = [None, "w"][rng.integers(2)]
    if options["aggregate"] == "sum":
        options["absent"] = ["mask", "zero"][rng.integers(2)]
    design = list(DESIGNS)[seed % len(DESIGNS)]
    options["relative"] &= not options["formula"].startswith("log")
    if options.get("method") == "joint" and design not in ("one", "block"):
        design = "block"
    if options.get("method") == "joint":
        options |= {"within": None, "formula": options["formula"].removesuffix(" + half:time")}
    if design == "one" and "arms" in options["formula"]:
        design = "block"
    if estimator in ("sc", "difp", "sdid") and design == "on and off":
        design = "staggered"
    return {"estimator": estimator, "design": design, **options}

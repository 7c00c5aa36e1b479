"""Generated panels and independent answers that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt

ROOT = Path(__file__).resolve().parents[1]
DATA_FOLDER = Path(os.environ.get("PANEL_TROP_DATA") or ROOT.parent / "shared")
FORMULA = "y ~ treated | unit + time"
WITH_X = "y ~ treated + x | unit + time"
SMOKING = "packs ~ treated | state + year"
CASTLE = "l_homicide ~ post | state + year"
STAGGERED_JOBS = "log_jobs ~ adopted(first_year) | county + year"
FIXED = {"lambda_time": 0.2, "lambda_unit": 0.3, "lambda_nn": 1.0}
POINT = FIXED | {"cov_type": "none"}
OFF = {"lambda_time": 0, "lambda_unit": 0, "lambda_nn": np.inf}


def data_file(*parts):
    """Return the path of a file in the data folder, or skip the test."""
    path = DATA_FOLDER.joinpath(*parts)
    return path if path.exists() else pytest.skip(f"{path} is absent")


def public(name):
    """Return a panel from the data folder, or the bundled copy; skip the test without either."""
    parts = "data", f"{name}.csv"
    if name in ("prop99", "cps", "penn", "castle") and not DATA_FOLDER.joinpath(*parts).exists():
        return getattr(pt.datasets, f"load_{name}")()
    return pd.read_csv(data_file(*parts))


def corpus():
    """Return the outcomes of the corpus's panels by name, or skip the test."""
    paths = sorted((DATA_FOLDER / "corpus").glob("*.csv"))
    if not paths:
        pytest.skip(f"{DATA_FOLDER} has no corpus")
    return {path.stem: pd.read_csv(path, index_col=0).to_numpy(float) for path in paths}


def long(**arrays):
    unit, time = np.indices(arrays["y"].shape).reshape(2, -1)
    columns = {name: np.ravel(values) for name, values in arrays.items()}
    return pd.DataFrame({"unit": [f"u{i:02d}" for i in unit], "time": 2000 + time, **columns})


def wide(data, column):
    return data.pivot(index="unit", columns="time", values=column).to_numpy(float)


def generate(n=14, t=10, starts=(7, 7), seed=0, effect=1.0, noise=0.3, factors=1.0):
    """Return a two-factor panel whose first units are treated from the periods `starts`."""
    rng = np.random.default_rng(seed)
    treated = np.arange(t) >= np.r_[starts, [t] * (n - len(starts))][:, None]
    x = rng.normal(size=(n, t))
    y = factors * rng.normal(size=(n, 2)) @ rng.normal(size=(2, t))
    y += rng.normal(size=(n, 1)) + rng.normal(size=t) + noise * rng.normal(size=(n, t))
    return long(y=y + effect * treated, treated=treated.astype(int), x=x)


def convex_fit(y, weights, penalty, covariates=()):
    """State the problem to CVXPY. Returns the fit, L and the coefficients."""
    import cvxpy as cp

    n, t = y.shape
    low, alpha, beta = cp.Variable((n, t)), cp.Variable((n, 1)), cp.Variable((1, t))
    slopes = [cp.Variable() for _ in covariates]
    fit = low + alpha @ np.ones((1, t)) + np.ones((n, 1)) @ beta
    fit += sum(slope * x for slope, x in zip(slopes, covariates, strict=True))
    loss = cp.sum_squares(cp.multiply(np.sqrt(weights), np.nan_to_num(y) - fit))
    problem = cp.Problem(cp.Minimize(loss + penalty * cp.normNuc(low)))
    problem.solve(cp.SCS, eps=1e-10, max_iters=200_000)
    return fit.value, low.value, [float(slope.value) for slope in slopes]


def run_python(code, **options):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def treatment_of(panel):
    """Return a panel's treatment, the last variable of its Dataset, as units × periods."""
    return list(panel.dataset.values())[-1].to_numpy()


def adoption_of(panel):
    """Return the position of each unit's first treated period, or −1."""
    on = treatment_of(panel) == 1.0
    return np.where(on.any(axis=1), on.argmax(axis=1), -1)

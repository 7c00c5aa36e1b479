"""How often the default 95% intervals, bands and tests are right, on generated panels.

Outcomes are two-way effects, two persistent factors and AR(1) noise with coefficient 0.5, over
16 periods. Blocks are the last 4 periods; staggered units adopt in one of the last 5.
"""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
from common import main, report

import panel_trop as pt

FORMULA, PERIODS, LEADS, CLUSTER_SIZE = "y ~ treated | unit + time", 16, 3, 4


@dataclass(frozen=True)
class Design:
    treated: int
    staggered: bool = False
    case: str = ""
    retuned: bool = False
    events: bool = False
    cov_type: str = "auto"
    cluster: str | None = None
    controls: int = 40


def persistent(rng: np.random.Generator, rows: int, rho: float) -> np.ndarray:
    """Return stationary AR(1) paths of variance one."""
    lags = np.abs(np.subtract.outer(np.arange(PERIODS), np.arange(PERIODS)))
    return rng.standard_normal((rows, PERIODS)) @ np.linalg.cholesky(rho**lags).T


def generate(design: Design, seed: int) -> tuple[pd.DataFrame, float]:
    """Return a panel and its true average effect. The first units are the treated ones."""
    rng, n1 = np.random.default_rng([7, seed]), design.treated
    n = n1 + design.controls
    loadings, noise = rng.standard_normal((n, 2)), persistent(rng, n, 0.5)
    factors = 1.5 * persistent(rng, 2, 0.9)
    if design.case == "confounded":  # units with a high loading on a trend select in
        factors[0] = np.linspace(-2.5, 2.5, PERIODS)
        loadings = loadings[np.argsort(-(loadings[:, 0] + rng.standard_normal(n)))]
    if design.case == "twice as noisy":
        noise[:n1] *= 2.0
    cluster = np.arange(n) // CLUSTER_SIZE
    if design.case == "clusters of 20, 1, 1 and 1":  # and controls in pairs
        cluster = np.r_[np.zeros(20, int), 1, 2, 3, 4 + np.arange(design.controls) // 2]
    if design.case == "shared shocks" or design.case.startswith("clusters"):
        noise = (noise + persistent(rng, cluster.max() + 1, 0.5)[cluster]) / np.sqrt(2.0)
    start = np.full(n, PERIODS + LEADS)
    start[:n1] = rng.integers(PERIODS - 5, PERIODS, n1) if design.staggered else PERIODS - 4
    time = np.arange(PERIODS) - start[:, None]
    effect = (time >= 0) * (1.0 + (design.case == "effects differ") * rng.standard_normal((n, 1)))
    y = rng.standard_normal((n, 1)) + rng.standard_normal(PERIODS) + loadings @ factors + noise
    y += effect + (design.case == "anticipation") * 2.0 * (time == -1)
    unit, period = np.indices(y.shape).reshape(2, -1)
    columns = {"y": y.ravel(), "treated": (time >= 0).ravel(), "group": cluster[unit]}
    columns |= {"people": (unit + 1.0) ** -1.1, "first_four": unit < 4}
    return pd.DataFrame({"unit": unit, "time": period, **columns}), effect[time >= 0].mean()


def one_run(design: Design, lambdas: dict[str, float], seed: int, draws: int) -> dict[str, float]:
    data, truth = generate(design, seed)
    options = {"cov_type": design.cov_type, "cluster": design.cluster, "reps": draws, "seed": seed}
    if design.case == "weights like populations":
        options["effect_weights"] = "people"
    with warnings.catch_warnings(), joblib.parallel_config("sequential"):
        warnings.simplefilter("ignore", pt.PanelTropWarning)
        result = pt.trop(FORMULA, data, n_jobs=1, **options, **lambdas)
        row, kind = result.tidy().iloc[0], result.cov_type
        if design.case == "a group of four":
            groups = result.effects("first_four")
            row, kind = groups.loc[True], groups.attrs["cov_type"][-1]
        run = {"error": row["estimate"] - truth, "covered": row["lower"] <= truth <= row["upper"]}
        run |= {"width": row["upper"] - row["lower"], "kind": kind}
        if design.events:
            path = result.event_study(LEADS)
            true = (path.index >= 0) + (design.case == "anticipation") * 2.0 * (path.index == -1)
            run["band"] = ((path["band_lower"] <= true) & (true <= path["band_upper"])).all()
            run["rejected"] = result.pretrend_test(LEADS).pvalue < 0.05
    return run


def share(values: pd.Series) -> str:
    """Write a proportion with its Monte Carlo error."""
    return f"{100 * values.mean():.1f} ± {100 * values.sem():.1f}"


def study(design: Design, arguments: argparse.Namespace) -> dict[str, object]:
    lambdas = {}
    if not design.retuned:  # once, on a panel that is not scored
        chosen = pt.trop(FORMULA, generate(design, 10**6)[0], cov_type="none").lambdas
        lambdas = {f"lambda_{name}": value for name, value in chosen._asdict().items()}
    calls = (
        joblib.delayed(one_run)(design, lambdas, seed, arguments.draws)
        for seed in range(arguments.runs)
    )
    runs = pd.DataFrame(joblib.Parallel(arguments.jobs)(calls))
    kind = runs.pop("kind").mode()[0]
    runs = runs.astype(float)
    rmse = np.sqrt((runs["error"] ** 2).mean())
    words = ["staggered" if design.staggered else "block", design.case]
    words += [f"{design.controls} controls"] * (design.controls != 40)
    words += ["tuned in each run"] * design.retuned + ["`cluster=`"] * bool(design.cluster)
    row = {
        "Design": ", ".join(filter(None, words)),
        "Treated": design.treated,
        "Inference": kind,
        "Coverage, %": share(runs["covered"]),
        "Width": f"{runs['width'].mean():.2f}",
        "Width / ideal": f"{runs['width'].mean() / (2 * 1.96 * rmse):.2f}",
        "Bias / RMSE": f"{runs['error'].mean() / rmse:.2f}",
    }
    if design.events:
        row |= {"Band, %": share(runs["band"]), "Leads rejected, %": share(runs["rejected"])}
    print(row, flush=True)
    return row


DESIGNS = {
    "few": [
        *(Design(n, s, events=True) for n in (1, 3) for s in (False, True)),
        Design(3, case="anticipation", events=True),
        Design(6, case="a group of four", controls=6),
        Design(23, case="clusters of 20, 1, 1 and 1", cluster="group", controls=60),
        Design(3, case="confounded"),
        *(
            Design(n, case="twice as noisy", cov_type=c)
            for n in (1, 3)
            for c in ("auto", "placebo")
        ),
        *(Design(4, case="shared shocks", cluster=c) for c in (None, "group")),
    ],
    "retuned": [Design(3, retuned=True), Design(10, True, retuned=True)],
    "many": [
        *(Design(n, s, events=n < 30) for n in (10, 30) for s in (False, True)),
        Design(10, case="anticipation", events=True),
        Design(30, controls=5),
        Design(20, case="weights like populations"),
        *(Design(10, case=case) for case in ("confounded", "twice as noisy", "effects differ")),
        *(Design(20, case="shared shocks", cluster=c) for c in (None, "group")),
    ],
}


def part(name: str):
    return lambda given: report(f"intervals_{name}", [study(d, given) for d in DESIGNS[name]])


if __name__ == "__main__":
    main(__doc__, {name: part(name) for name in DESIGNS}, runs=400, draws=100, jobs=-1)

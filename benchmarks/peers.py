"""Time panel-trop beside diff-diff, pyfixest and the authors' trop.

Each part runs in one new process, on one thread, and every ratio is of two times within it.
"""

from __future__ import annotations

import argparse
import importlib.metadata
import math
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from functools import partial

import numpy as np
import pandas as pd
import published
from common import main, panel, report
from paper import designs
from speed import COUNTIES, GENERATED
from timing import in_new_process, rounded, timed, warm_up

import panel_trop as pt

SMOKING = "packs ~ treated | state + year"
CASTLE = "l_homicide ~ post | state + year"
FIXED = {  # case: (file, formula, (λ_time, λ_unit, λ_nn), an independent solver's answer)
    "prop99-mc": ("prop99", SMOKING, (0, 0, 100), -20.326675),
    "prop99-weights": ("prop99", SMOKING, (0.3, 0.05, math.inf), -22.731026),
    "prop99-full": ("prop99", SMOKING, (0.1, 0.02, 20), -22.701769),
    "germany-full": ("germany", "gdp ~ treated | country + year", (0.2, 0.0002, 500), -558.74322),
    "castle-staggered": ("castle", CASTLE, (0.2, 1, 0.5), 0.068736355),
}


def versions(*packages: str) -> str:
    return ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)


def fit(formula: str, data: pd.DataFrame, lambdas: tuple, **options: object) -> pt.Result:
    names = dict(zip(("lambda_time", "lambda_unit", "lambda_nn"), lambdas, strict=True))
    return pt.trop(formula, data, cov_type="none", n_jobs=1, **names, **options)


def side_by_side(ours: Callable, theirs: Callable, exact: float, scale: float) -> dict[str, object]:
    own_seconds, result = timed(ours)
    peer_seconds, peer_estimate = timed(theirs)
    return {
        "Ours, ms": rounded(1e3 * own_seconds),
        "Theirs, ms": rounded(1e3 * peer_seconds),
        "Ratio": round(peer_seconds / own_seconds),
        "Our error": f"{abs(result.att - exact) / scale:.0e}",
        "Their error": f"{abs(peer_estimate - exact) / scale:.0e}",
    }


def with_mean(rows: list[dict[str, object]]) -> list[dict[str, object]]:
    mean = statistics.geometric_mean(row["Ratio"] for row in rows)
    return [*rows, {"Case": "Geometric mean", "Ratio": round(mean)}]


def fixed() -> None:
    """Local TROP at given λ, without standard errors, beside diff-diff's."""
    import diff_diff

    warm_up()
    rows = []
    for case, (file, formula, lambdas, exact) in FIXED.items():
        if (data := panel(file)) is None:
            continue
        y, _, treated, _, unit, _, period = formula.split()
        finite = tuple(min(float(value), 1e10) for value in lambdas)
        peer = diff_diff.TROP()._fit_with_fixed_lambda
        theirs = partial(peer, data, y, treated, unit, period, finite)
        ours = partial(fit, formula, data, lambdas)
        rows.append({"Case": case} | side_by_side(ours, theirs, exact, data[y].std()))
    note = f"{versions('diff-diff')}, Rust back end: {diff_diff.HAS_RUST_BACKEND}."
    report("peers_fixed", with_mean(rows), f"Errors are in standard deviations. {note}")


def exact_pooled(y: np.ndarray, w: np.ndarray, result: pt.Result) -> float:
    """Solve the same weighted problem with CVXPY, far past its default accuracy."""
    import cvxpy as cp

    across, along = result.weights(*result.cell_effects.index[0])
    root = np.sqrt(np.outer(across, along) * ~w)
    low = cp.Variable(y.shape)
    alpha = cp.Variable((len(y), 1))
    beta = cp.Variable((1, y.shape[1]))
    fitted = low + alpha @ np.ones((1, y.shape[1])) + np.ones((len(y), 1)) @ beta
    loss = cp.sum_squares(cp.multiply(root, y - fitted)) + result.lambdas.nn * cp.normNuc(low)
    cp.Problem(cp.Minimize(loss)).solve(cp.SCS, eps=1e-9, max_iters=20_000)
    return float((y - fitted.value)[w].mean())


def pooled() -> None:
    """Pooled TROP at the paper's λ, without standard errors, beside the authors' package."""
    from trop import TROP_TWFE_average

    warm_up()
    rows = []
    for name, design in designs(["Smoking", "CPS log wage", "Penn"]):
        unit, period, nn = published.TABLE_2[name][0]
        data = design.draw(1)
        wide = data.pivot(index="unit", columns="time")
        y = wide["y"].to_numpy(float)
        w = wide["treated"].to_numpy(float)
        ours = partial(fit, GENERATED, data, (period, unit, nn), method="pooled")
        treated = np.flatnonzero(w.any(axis=1))
        theirs = partial(TROP_TWFE_average, y, w, treated, unit, period, nn, 10)
        rows.append({"Case": name} | side_by_side(ours, theirs, exact_pooled(y, w > 0, ours()), 1))
    report("peers_pooled", with_mean(rows), f"{versions('trop')}.")


def medicaid() -> pd.DataFrame | None:
    """Return the counties, with the treatment also in the two forms that the peers read."""
    if (data := panel("medicaid")) is None:
        return None
    first = data["expansion"].where(data["expansion"] <= data["year"].max(), 0).astype(int)
    treated = (data["year"] >= data["expansion"]).astype(int)
    return data.assign(first=first, treated=treated, state=pd.factorize(data["state"])[0])


def counties() -> None:
    """Whole calls with their standard errors, on the Medicaid counties."""
    import diff_diff
    import pyfixest

    if (data := medicaid()) is None:
        return
    warm_up()
    cohort = data[data["first"].isin([0, 2014])]  # diff-diff's SDID takes a block, and no clusters
    columns = ("rate", "county", "year", "first")

    def ours(estimator: Callable, data: pd.DataFrame, **options: object) -> tuple[float, float]:
        result = estimator(COUNTIES, data, n_jobs=1, **options)
        return result.att, result.std_errors.iloc[0]

    def did2s() -> tuple[float, float]:
        result = pyfixest.did2s(
            data, "rate", "~ 0 | county + year", "~ treated", "treated", "state"
        )
        return result.coef()["treated"], result.se()["treated"]

    def staggered(model: object) -> tuple[float, float]:
        result = model.fit(data, *columns)
        return result.overall_att, result.overall_se

    def synthetic() -> tuple[float, float]:
        model = diff_diff.SyntheticDiD(variance_method="bootstrap", seed=0)
        ever = cohort.assign(ever=(cohort["first"] > 0).astype(int))
        result = model.fit(ever, "rate", "ever", "county", "year", list(range(2014, 2020)))
        return result.att, result.se

    imputation = diff_diff.ImputationDiD(cluster="state")
    comparison = diff_diff.CallawaySantAnna("not_yet_treated", cluster="state")
    calls = {
        "Imputation": {
            "panel-trop": partial(ours, pt.did, data, cluster="state"),
            "pyfixest": did2s,
            "diff-diff": partial(staggered, imputation),
        },
        "Callaway and Sant'Anna": {
            "panel-trop": partial(ours, pt.did, data, cluster="state", base_period="last"),
            "diff-diff": partial(staggered, comparison),
        },
        "SDID, the cohort of 2014": {
            "panel-trop": partial(ours, pt.sdid, cohort),
            "diff-diff": synthetic,
        },
    }
    rows = []
    for method, packages in calls.items():
        times = {}
        for package, call in packages.items():
            times[package], (estimate, error) = timed(call, 10.0)
            rows.append({"Method": method, "Package": package})
            rows[-1] |= {"Estimate": f"{estimate:.3f} ({error:.2f})"}
            rows[-1] |= {"Seconds": rounded(times[package])}
            rows[-1] |= {"Over ours": rounded(times[package] / times["panel-trop"])}
            print(rows[-1], flush=True)
    report("peers_counties", rows, f"{versions('diff-diff', 'pyfixest')}.")


def _our_default(formula: str, data: pd.DataFrame) -> float:
    warm_up()
    return timed(partial(pt.trop, formula, data, n_jobs=1))[0]


def _their_default(data: pd.DataFrame, columns: list[str], limit: int) -> float:
    """Return the seconds of diff-diff's default TROP. The kernel ends the process at the limit."""
    import diff_diff

    stop = math.ceil(time.process_time()) + limit
    resource.setrlimit(resource.RLIMIT_CPU, (stop, stop))
    return timed(partial(diff_diff.TROP().fit, data, *columns), 0.0)[0]


def default(given: argparse.Namespace) -> None:
    """Default TROP, tuned and with standard errors, beside diff-diff's, which has no clusters."""
    studies = {
        "Proposition 99": (SMOKING, pt.datasets.load_prop99()),
        "Medicaid": ("rate ~ treated | county + year", medicaid()),
    }
    rows = []
    for name, (formula, data) in studies.items():
        if data is None:
            continue
        ours = in_new_process(_our_default, formula, data)
        try:
            theirs = rounded(
                in_new_process(_their_default, data, formula.split()[::2], given.limit)
            )
        except BrokenProcessPool:
            theirs = f"over {given.limit}"
        rows.append({"Study": name, "Ours, s": rounded(ours), "diff-diff, s": theirs})
    report("peers_default", rows)


if __name__ == "__main__":
    parts = {
        part.__name__: lambda _, part=part: in_new_process(part)
        for part in (fixed, pooled, counties)
    }
    main(__doc__, parts | {"default": default}, limit=120)

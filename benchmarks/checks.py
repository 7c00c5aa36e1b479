"""Whether the checks are right as often as they claim, on the panels of ``intervals.py``.

The λ are tuned once, on a panel that is not scored. The tests' sizes use no low-rank term.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import joblib
import numpy as np
import pandas as pd
from common import main, report
from intervals import FORMULA, Design, generate, share

import panel_trop as pt

Maker = Callable[[int], pd.DataFrame]


def runs(
    make: Maker,
    measure: Callable,
    given: argparse.Namespace,
    fit: Callable = pt.trop,
    formula: str = FORMULA,
    **options,
) -> pd.DataFrame:
    """Return ``measure(result, data)`` for each generated panel."""
    if fit is pt.trop:
        chosen = fit(formula, make(10**6), cov_type="none", **options).lambdas
        options |= {f"lambda_{name}": value for name, value in chosen._asdict().items()}

    def one(seed: int) -> tuple:
        warnings.simplefilter("ignore", pt.PanelTropWarning)
        data = make(seed)
        with joblib.parallel_config("sequential"):
            return measure(fit(formula, data, reps=given.draws, seed=seed, **options), data)

    found = joblib.Parallel(given.jobs)(map(joblib.delayed(one), range(given.runs)))
    return pd.DataFrame(found).astype(float)


def drawn(design: Design, seed: int) -> pd.DataFrame:
    """Return a panel whose effect is one, on a level of about twenty."""
    return generate(design, seed)[0].eval("y = y + 20")


def scored(interval: pd.Series, truth: float = 1.0) -> tuple[bool, float]:
    return interval["lower"] <= truth <= interval["upper"], interval["upper"] - interval["lower"]


def intervals(given: argparse.Namespace) -> None:
    def bounds(result: pt.Result, _: pd.DataFrame) -> tuple[bool, float]:
        return scored(result.bias_bounds(1).iloc[0])

    def plain(result: pt.Result, _: pd.DataFrame) -> tuple[bool, float]:
        return scored(result.tidy().iloc[0])

    def percent(result: pt.Result, data: pd.DataFrame) -> tuple[bool, float]:
        return scored(result.lift().loc["percent"], 100 / (data["y"][data["treated"]].mean() - 1))

    cases = [
        ("`bias_bounds` at M = 1", "confounded", bounds, {}),
        ("With `anticipation=1`", "anticipation", plain, {"anticipation": 1}),
        ("`lift`, in percent", "", percent, {}),
    ]
    rows = []
    for name, case, measure, options in cases:
        for n in (3, 10):
            found = runs(partial(drawn, Design(n, case=case)), measure, given, **options)
            rows.append({"Interval": name, "Design": case or "block", "Treated": n})
            rows[-1] |= {"Coverage, %": share(found[0]), "Width": f"{found[1].mean():.2f}"}
            print(rows[-1], flush=True)
    report("checks_intervals", rows)


def drifting(staggered: bool, seed: int) -> pd.DataFrame:
    """Ten treated units gain 0.3 noise standard deviations a period on the controls."""
    return drawn(Design(10, staggered), seed).eval("y = y + 0.3 * time * (unit < 10)")


def drift(given: argparse.Namespace) -> None:
    def both(result: pt.Result, _: pd.DataFrame) -> tuple:
        return *scored(result.bias_bounds(1).iloc[0]), *scored(result.tidy().iloc[0])

    rows = []
    for name in ("DID", "SDID", "Adaptive", "TROP"):
        for staggered in (False, True):
            found = runs(partial(drifting, staggered), both, given, getattr(pt, name.lower()))
            rows.append({"Estimator": name, "Design": "staggered" if staggered else "block"})
            rows[-1] |= {"Bounds cover, %": share(found[0]), "Width": f"{found[1].mean():.2f}"}
            rows[-1] |= {
                "Interval covers, %": share(found[2]),
                "Its width": f"{found[3].mean():.2f}",
            }
            print(rows[-1], flush=True)
    report("checks_drift", rows)


def planted(n: int, size: float, seed: int) -> pd.DataFrame:
    return drawn(Design(n), seed).assign(y=lambda d: d["y"] + (size - 1) * d["treated"])


def long_history(size: float, seed: int) -> pd.DataFrame:
    """One treated unit and three controls, with AR(1) noise and two treated periods of 64."""
    lags = np.abs(np.subtract.outer(np.arange(64), np.arange(64)))
    y = np.random.default_rng(seed).normal(size=(4, 64)) @ np.linalg.cholesky(0.5**lags).T
    unit, time = np.indices(y.shape).reshape(2, -1)
    treated = (unit == 0) & (time >= 62)
    return pd.DataFrame({"unit": unit, "time": time, "y": y.ravel() + size * treated}).assign(
        treated=treated
    )


def one_spell(size: float, seed: int) -> pd.DataFrame:
    """Ten units are treated in periods 8 to 11, and `size` lingers for three more."""
    data = planted(10, 0.0, seed)
    own, time = data["unit"] < 10, data["time"]
    treated = own & time.between(8, 11)
    return data.assign(treated=treated, y=data["y"] + treated + size * (own & time.between(12, 14)))


def leading(size: float, seed: int) -> pd.DataFrame:
    data = planted(10, 1.0, seed)
    return data.assign(y=data["y"] + size * ((data["unit"] < 10) & (data["time"] == 11)))


def halves(size: float, seed: int) -> pd.DataFrame:
    data = planted(10, 1.0, seed).eval("odd = unit % 2 == 1")
    return data.assign(y=data["y"] + size * (data["treated"] & data["odd"]))


TESTS = {  # the panels, the size planted under the null and against it, and the p-value
    "RMSPE ratio, one unit": (
        partial(planted, 1),
        0,
        5,
        lambda r: r.placebo_test("rmspe_ratio").pvalue,
    ),
    "Placebo in time, 64 periods": (
        long_history,
        0,
        5,
        lambda r: r.placebo_test(over="time").pvalue,
    ),
    "Carryover": (one_spell, 0, 2, lambda r: r.carryover_test().pvalue),
    "Equivalence of two leads, margin 2": (
        leading,
        2,
        0,
        lambda r: r.equivalence_test(2, 2).pvalue,
    ),
    "Contrast of two groups of five": (
        halves,
        0,
        3,
        lambda r: r.effects("odd", relative_to=False)["pvalue"].iloc[1],
    ),
}


def tests(given: argparse.Namespace) -> None:
    rows = []
    for name, (make, null, other, pvalue) in TESTS.items():
        found = [
            runs(
                partial(make, size), lambda r, _, p=pvalue: (p(r) <= 0.05,), given, lambda_nn=np.inf
            )[0]
            for size in (null, other)
        ]
        rows.append({"Test": name, "Rejects a true null, %": share(found[0])})
        rows[-1] |= {"Planted": f"{other}, not {null}", "Finds it, %": share(found[1])}
        print(rows[-1], flush=True)
    report("checks_tests", rows)


if __name__ == "__main__":
    main(
        __doc__,
        {"intervals": intervals, "drift": drift, "tests": tests},
        runs=400,
        draws=100,
        jobs=-1,
    )

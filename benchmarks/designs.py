"""How often contrasts, adjusted tests, arms, strata and returns on cost are right.

Outcomes are generated as in ``intervals.py``, with 40 controls and a block of the last 4 of 16
periods, unless a row says otherwise. Fits have 100 draws.
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Callable

import joblib
import numpy as np
import pandas as pd
from common import frame, main, report
from intervals import PERIODS, persistent

import panel_trop as pt

BAR, AFTER = "| unit + time", np.arange(PERIODS) >= PERIODS - 4
RUN = {"reps": 100, "n_jobs": 1}
FIXED = {"lambda_time": 0.3, "lambda_unit": 0.3, "lambda_nn": float("inf")}
Trial = Callable[..., dict[str, float]]


def outcome(rng: np.random.Generator, n: int) -> np.ndarray:
    factors = rng.standard_normal((n, 2)) @ persistent(rng, 2, 0.9)
    return factors + persistent(rng, n, 0.5) + rng.standard_normal((n, 1))


def block(n: int, first: int, stop: int) -> np.ndarray:
    return 1 * np.outer((np.arange(n) >= first) & (np.arange(n) < stop), AFTER)


def fit(name: str, formula: str, data: pd.DataFrame, **options: object) -> pt.Result:
    return getattr(pt, name)(formula, data, **RUN, **(FIXED if name == "trop" else {}), **options)


def covers(row: pd.Series, truth: float) -> float:
    return float(row["lower"] <= truth <= row["upper"])


def stepdown(rng: np.random.Generator, name: str, treated: int) -> dict[str, float]:
    n = 40 + treated
    common, on = outcome(rng, n), block(n, 0, treated)
    ys = {f"y{k}": np.sqrt(0.7) * common + np.sqrt(0.3) * outcome(rng, n) for k in range(5)}
    formula, found = f"{' + '.join(ys)} ~ on {BAR}", {}
    table = pt.fit_many(formula, frame(on=on, **ys), [name], **RUN)
    planted = 2.5 * table.tidy()["std_error"].mean() * on
    ys |= {key: ys[key] + planted for key in ("y0", "y1", "y2")}
    fits = pt.fit_many(formula, frame(on=on, **ys), [name], **RUN)
    for method in ("romano-wolf", "holm"):
        null, some = (f.tidy(adjust=method)["pvalue_adjusted"] < 0.05 for f in (table, fits))
        found |= {f"Any false, {method}": null.any(), f"Found, {method}": some[:3].mean()}
    return found


def contrast(rng: np.random.Generator, name: str, treated: int, case: str) -> dict[str, float]:
    n = 40 + treated
    common, on = outcome(rng, n), block(n, 0, treated)
    ys = [common + 0.5 * outcome(rng, n) + k * on for k in (2.0, 1.0)]
    if case == "two estimators":
        fits = pt.fit_many(f"y ~ on {BAR}", frame(y=ys[0], on=on), [name, "did"], **RUN)
        return {"Coverage": covers(fits.contrast(*fits), 0.0)}
    parts = [frame(y=ys[0], on=on, part=0), frame(y=ys[1], on=on, part=1)]
    if case == "other units":
        parts[1] = frame(y=2.0 * outcome(rng, n) + on, on=on, part=1).eval("unit = unit + 1000")
    fits = pt.fit_many(f"y ~ on {BAR}", pd.concat(parts), [name], split="part", **RUN)
    return {"Coverage": covers(fits.contrast(*fits), 1.0)}


def arms(rng: np.random.Generator, name: str, first: int, second: int) -> dict[str, float]:
    n = 40 + first + second
    a, b = block(n, 0, first), block(n, first, first + second)
    result = fit(name, f"y ~ arms(a, b) {BAR}", frame(y=outcome(rng, n) + 3 * a + b, a=a, b=b))
    table, gap = result.tidy(), result.effects("arm", relative_to="b")
    rows = {"First": (table.loc["a"], 3), "Second": (table.loc["b"], 1), "Gap": (gap.loc["a"], 2)}
    return {key: covers(*pair) for key, pair in rows.items()}


def strata(
    rng: np.random.Generator, name: str, count: int, treated: int, controls: int, reached: int
) -> dict[str, float]:
    stratum, place = np.divmod(np.arange(count * (treated + controls)), treated + controls)
    on = 1 * np.outer((place < treated) & (stratum < reached), AFTER)
    y = outcome(rng, len(on)) + 3.0 * persistent(rng, count, 0.9)[stratum] + on
    result = fit(name, f"y ~ on {BAR}", frame(y=y, on=on, g=stratum[:, None]), within="g")
    return {"Coverage": covers(result.tidy().iloc[0], 1.0)}


def returns(rng: np.random.Generator, name: str, treated: int, case: str) -> dict[str, float]:
    """Each unit of spending returns 3. The one-sided tests are of the outcome without it."""
    n = 40 + treated
    on, base = block(n, 0, treated), 50.0 + outcome(rng, n)
    usual = (case != "known") * np.maximum(5.0 + 0.4 * outcome(rng, n), 0.0)
    cost = usual * (1 - on) if case == "turned off" else usual + on * rng.uniform(1, 3, (n, 1))
    data = frame(y=base + 3.0 * cost, null=base, on=on, cost=cost)
    baseline = None if case == "known" else "predict"
    table = fit(name, f"y ~ on {BAR}", data).per("cost", baseline=baseline)
    found = {"Coverage": covers(table.loc["effect_per_cost"], 3.0)}
    if case == "known":
        null = fit(name, f"null ~ on {BAR}", data)
        for side in ("greater", "less"):
            found[f"Size, {side}"] = null.tidy(alternative=side)["pvalue"].iloc[0] < 0.05
    return found


def _once(trial: Trial, design: tuple[object, ...], seed: int) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pt.PanelTropWarning)
        return trial(np.random.default_rng([zlib.crc32(repr(design).encode()), seed]), *design)


def study(
    trial: Trial, heads: list[str], designs: list[tuple[object, ...]]
) -> Callable[[argparse.Namespace], None]:
    """Return the part that runs a trial in each design, and prints percentages."""

    def run(arguments: argparse.Namespace) -> None:
        rows = []
        for design in designs:
            calls = (joblib.delayed(_once)(trial, design, k) for k in range(arguments.runs))
            means = pd.DataFrame(joblib.Parallel(arguments.jobs)(calls)).astype(float).mean()
            named = dict(zip(["Estimator", *heads], design, strict=True))
            rows.append(named | (100 * means).round(1).to_dict())
        report(f"designs_{trial.__name__}", rows, f"{arguments.runs} runs a design.")

    return run


SAME, OTHER, TWO = "same units", "other units", "two estimators"
PARTS = {
    "stepdown": study(stepdown, ["Treated"], [("did", 1), ("did", 10), ("adaptive", 3)]),
    "contrasts": study(
        contrast,
        ["Treated", "Contrast"],
        [
            *(("did", n, case) for n in (1, 10) for case in (SAME, OTHER)),
            *(("adaptive", 3, case) for case in (SAME, OTHER, TWO)),
            ("sdid", 1, SAME),
            ("sdid", 1, TWO),
        ],
    ),
    "arms": study(
        arms,
        ["First arm", "Second arm"],
        [("did", 2, 2), ("did", 10, 8), ("did", 10, 1), ("adaptive", 2, 3), ("sdid", 2, 2)],
    ),
    "strata": study(
        strata,
        ["Strata", "Treated in each", "Controls in each", "Strata with treatment"],
        [
            *(("did", *sizes) for sizes in ((4, 5, 8, 4), (20, 1, 1, 20), (8, 2, 2, 8))),
            *(("did", *sizes) for sizes in ((3, 1, 15, 2), (8, 2, 4, 1))),
            ("adaptive", 3, 1, 15, 2),
        ],
    ),
    "returns": study(
        returns,
        ["Treated", "Cost"],
        [
            (name, treated, case)
            for name, treated in (("did", 1), ("did", 10), ("adaptive", 3))
            for case in ("known", "predicted", "turned off")
        ],
    ),
}

if __name__ == "__main__":
    main(__doc__, PARTS, runs=400, jobs=-1)

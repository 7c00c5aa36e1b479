"""The processor time of twelve fits in one call of `fit_many`, over that of twelve single calls."""

from __future__ import annotations

import argparse
import gc
import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import main, report

import panel_trop as pt

OUTCOMES = ("l_homicide", "l_police", "l_income")
STEPS = ("1", "poverty", "unemployrt", "poverty + unemployrt")
PATIENCE = 30.0  # seconds after which a case is not repeated


def copies(count: int) -> pd.DataFrame:
    """Return noisy copies of the castle panel, as one panel of more states."""
    data, rng = pt.datasets.load_castle(), np.random.default_rng(0)
    data = pd.concat([data.assign(state=data["state"] + f" {k}") for k in range(count)])
    return data.assign(**{name: rng.normal(data[name], 0.05) for name in OUTCOMES})


def seconds(work: Callable[[], Any]) -> float:
    gc.collect()
    start = time.process_time()
    results, end = work(), time.process_time()
    assert len(results) == 12
    return end - start


def compare(data: pd.DataFrame, names: list[str], repeats: int, **options: Any) -> dict[str, str]:
    steps, options = STEPS[: len(STEPS) // len(names)], options | {"n_jobs": 1, "progress": False}
    formula = f"{' + '.join(OUTCOMES)} ~ post + sw({', '.join(steps)}) | state + year"

    def together() -> object:
        return pt.fit_many(formula, data, estimators=names, **options)

    def apart() -> object:
        return [
            getattr(pt, name)(f"{outcome} ~ post + {step} | state + year", data, **options)
            for outcome, step, name in itertools.product(OUTCOMES, steps, names)
        ]

    for name in names:  # compile and import
        getattr(pt, name)("l_homicide ~ post + poverty | state + year", data, **options)
    times: list[tuple[float, float]] = []
    while len(times) < repeats and np.sum(times) < PATIENCE:
        a, b, c, d = map(seconds, (together, apart, apart, together))  # so that drift cancels
        times.append(((a + d) / 2, (b + c) / 2))
    one, twelve = np.median(times, axis=0)
    ratio = np.median([a / b for a, b in times])
    return {
        "fit_many (s)": f"{one:.2f}",
        "single calls (s)": f"{twelve:.2f}",
        "ratio": f"{ratio:.2f}",
    }


def twelve(arguments: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", pt.PanelTropWarning)
    castle, large = pt.datasets.load_castle(), copies(100)
    cases: dict[str, tuple[pd.DataFrame, list[str], dict[str, Any]]] = {
        "DID, no draws": (castle, ["did"], {"cov_type": "none"}),
        "DID": (castle, ["did"], {}),
        "DID, 5,000 units, no draws": (large, ["did"], {"cov_type": "none"}),
        "DID, SDID, SC and DIFP, 20 draws": (castle, ["did", "sdid", "sc", "difp"], {"reps": 20}),
        "TROP, pooled, 20 draws": (castle, ["trop"], {"method": "pooled", "reps": 20}),
    }
    rows = [
        {"case": case, **compare(data, names, arguments.repeats, **options)}
        for case, (data, names, options) in cases.items()
    ]
    report("many", rows, "Three outcomes of the castle panel, with steps of covariates; one core.")


if __name__ == "__main__":
    main(__doc__, {"twelve": twelve}, repeats=9)

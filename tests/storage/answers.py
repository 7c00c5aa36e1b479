"""Everything that a result says, as plain data, here or in a new process that loads it."""

import dataclasses
import json
import math
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import panel_trop as pt
from tests.helpers import ROOT, run_python

STORED = {  # these never fit anything
    "summary": lambda r: r.summary.as_text(),
    "tidy": lambda r: r.tidy(),
    "cov": lambda r: r.cov,
    "lambdas": lambda r: r.lambdas,
    "tuning": lambda r: r.tuning,
    "draws": lambda r: r.draws,
    "cell_effects": lambda r: r.cell_effects,
    "warnings": lambda r: list(map(repr, r.warnings)),
    "panel": lambda r: (r.panel.dataset, r.panel.describe(), r.panel.units, r.panel.periods),
    "to_xarray": lambda r: r.to_xarray(),
    "lift": lambda r: r.lift(),
    "donors": lambda r: r.donors(),
    "trajectory": lambda r: r.plot_data(),
    "arm": lambda r: [STORED[name](r.arm("radio")) for name in ("summary", "donors", "trajectory")],
}
TABLES = {
    "effects": lambda r: r.effects(),
    "by unit": lambda r: r.effects("unit"),
    "cumulative": lambda r: r.effects("period", cumulative=True),
    "event_study": lambda r: r.event_study(2),
    "running total": lambda r: r.plot_data("cumulative"),
    "per": lambda r: r.per("cost"),
}
CHECKS = {
    "pretrend": lambda r: r.pretrend_test(3),
    "equivalence": lambda r: r.equivalence_test(2),
    "placebo": lambda r: r.placebo_test(),
    "rmspe": lambda r: r.placebo_test("rmspe_ratio"),
    "in time": lambda r: r.placebo_test(over="time"),
    "leave_one_out": lambda r: r.leave_one_out(),
    "backdate": lambda r: r.backdate(2).summary.as_text(),
    "bias_bounds": lambda r: r.bias_bounds(),
    "carryover": lambda r: r.carryover_test(1),
    "weights": lambda r: r.weights(),
    "diagnostics": lambda r: r.diagnostics(),
    "sensitivity": lambda r: r.sensitivity(),
    "balance": lambda r: r.balance(["cost"]),
    "extra cost": lambda r: r.per("size", baseline="predict"),
    "arm's checks": lambda r: (r.arm("radio").placebo_test(), r.arm("radio").bias_bounds()),
    "refitted": lambda r: pt.adaptive(r.panel, cov_type="none", n_jobs=1).att,
}
QUESTIONS = STORED | TABLES | CHECKS
KEPT = ["cost", "size"]  # the columns that they read


def plain(item):
    """Numbers stay numbers, and labels become text that shows their types."""
    if isinstance(item, xr.Dataset):
        return [plain(item.attrs), *([str(k), plain(v.values)] for k, v in item.variables.items())]
    if isinstance(item, pd.DataFrame):
        return [plain(part) for part in (item.index, item.columns, item.attrs, item.to_numpy())]
    if isinstance(item, pd.Series):
        return [repr(item.name), plain(item.index), plain(item.to_numpy())]
    if isinstance(item, pd.Index):
        return [repr(list(item.names)), str(item.dtype), *map(repr, item)]
    if dataclasses.is_dataclass(item):
        return plain(vars(item))
    if isinstance(item, dict):
        return plain(list(item.items()))
    if isinstance(item, np.ndarray | np.generic):
        return plain(item.tolist())
    if isinstance(item, list | tuple):
        return [plain(value) for value in item]
    return item if isinstance(item, str | int | float | None) else repr(item)


def ask(result, name):
    """Return an answer or its error, and the warnings that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", pt.PanelTropWarning)
        try:
            answer = plain(QUESTIONS[name](result))
        except ValueError as error:
            answer = repr(error)
    return [answer, [repr(warning.message) for warning in caught]]


def answers(result, names):
    return {name: ask(result, name) for name in names}


def answers_elsewhere(questions):
    """Load each path in one new process, and return the answers to its questions."""
    code = (
        "import json, sys, panel_trop as pt; from tests.storage.answers import answers\n"
        "print(json.dumps([answers(pt.load(path), names) for path, names in json.load(sys.stdin)]))"
    )
    asked = json.dumps([(str(path), list(names)) for path, names in questions.items()])
    found = json.loads(run_python(code, cwd=ROOT, input=asked).stdout)
    return dict(zip(questions, found, strict=True))


def agree(one, other, tolerance=0.0):
    if isinstance(one, list) and isinstance(other, list):
        pairs = zip(one, other, strict=False)
        return len(one) == len(other) and all(agree(*pair, tolerance) for pair in pairs)
    if isinstance(one, float) and isinstance(other, float):
        close = math.isclose(one, other, rel_tol=tolerance, abs_tol=tolerance)
        return close or (math.isnan(one) and math.isnan(other))
    return one == other


def differing(expected, found, tolerance=0.0):
    """Name the questions whose answers differ."""
    return [name for name in expected if not agree(expected[name], found[name], tolerance)]

"""The options that are crossed. Each value meets each value of every other option in some row.

To add a keyword or a value, put it in `KEYWORDS`. The rows follow, and it is passed to every
estimator whose signature has it. If it cannot go with something, add a line to `REFUSED`.
"""

import functools
import inspect
import itertools

import panel_trop as pt
from tests.crossing.covering import Covering

ESTIMATORS = {
    "trop": (pt.trop, {"method": "local"}),
    "pooled": (pt.trop, {"method": "pooled"}),
    "joint": (pt.trop, {"method": "joint"}),
    "did": (pt.did, {}),
    "mc": (pt.mc, {}),
    "sc": (pt.sc, {}),
    "difp": (pt.difp, {}),
    "sdid": (pt.sdid, {}),
    "adaptive": (pt.adaptive, {}),
}
SYNTHETIC = ("sc", "difp", "sdid")

# Passed as they stand. Text that is no option of the package names a column of panels.py.
KEYWORDS = {
    "cov_type": ("auto", "bootstrap", "placebo", "studentized", "jackknife", "none"),
    "weights": (None, "population", "people"),
    "effect_weights": (None, "population", "traffic", "people"),
    "aggregate": (None, "mean", "sum"),
    "row_weights": (None, "people"),
    "absent": (None, "mask", "zero"),
    "cluster": (None, "region"),
    "anticipation": (0, 2),
    "carryover": (0, 1),
    "covariate_method": ("residualize", "simultaneous", "learnt", "auto"),
    "relative": (False, True),
    "season": (None, 4),
    "base_period": ("all", "last"),
    "control_group": ("not_yet", "never"),
    "time_distance": (None, pt.seasonal(4)),
    "unit_distance": (None, pt.mahalanobis("population")),
    "retune": (False, True),
    "reps": (4, 5),  # with 5, the placebos of one unit among regions are listed, not drawn
    "seed": (0, 7),
    "strict": (True, False),
}

# Keywords that only mean something together, for the estimators that have λ to choose.
_FIXED = {"lambda_time": 0.2, "lambda_unit": 0.1, "lambda_nn": 2.0}
TUNINGS = {
    "fixed": _FIXED,
    "loo": _FIXED | {"lambda_nn": (2.0, float("inf")), "cv": "loo", "cv_cells": 6},
    "grid": _FIXED | {"lambda_nn": (2.0, 8.0), "cv": "placebo", "cv_cells": 6, "search": "grid"},
}

CHANGE_NO_NUMBER = {"n_jobs": 1, "progress": False, "max_cells": 10_000}

# What panels.py builds, and how it is written down.
DATA = {
    "scale": ("level", "ratio", "log", "log points", "declared log", "root"),
    "periods": ("years", "month starts", "month names", "fiscal quarters", "week ranges", "days"),
    "design": ("one unit", "block", "staggered", "on and off"),
    "treatment": ("column", "adopted", "rule"),
    "gaps": (None, "missing values", "units leave"),
    "covariate": (None, "x", "lag(x)", "baseline(x)"),
    "controls": (8, 3),
    "sizes": ("alike", "unequal"),
    "planted": ("constant", "proportional", "in one arm"),
    "arms": (None, "apart", "overlapping"),
    "strata": (None, "within", "after the bar"),
}

TABLE = {
    "estimator": tuple(ESTIMATORS),
    **DATA,
    **KEYWORDS,
    "tuning": tuple(TUNINGS),
    "result": ("fitted", "loaded", "one of two outcomes", "one of two samples"),
    # The rest are for the result's methods. The costly ones take turns: see calls.py.
    "turn": ("leads", "placebos", "dates", "bounds", "controls", "money"),
    "by": ("event_time", "period", "cohort", "unit", "kind", "arm"),
    "level": (0.95, 0.8),
    "alternative": ("greater", "less"),
}

# Pairs that the fit must refuse, with words of its reason. They get a test, and take up no row.
REFUSED = [
    ({"estimator": SYNTHETIC, "design": ["on and off"]}, "stays on"),
    ({"base_period": ["last"], "design": ["on and off"]}, "stays on"),
    ({"estimator": ["joint"], "design": ["staggered"]}, "needs one block"),
    ({"estimator": ["joint"], "strata": ["within", "after the bar"]}, "strata are fitted apart"),
    ({"estimator": [*SYNTHETIC, "adaptive"], "covariate_method": ["simultaneous"]}, "residualize"),
    ({"relative": [True], "scale": ["log", "log points", "declared log"]}, "is a logarithm"),
    ({"aggregate": [None], "row_weights": ["people"]}, "needs aggregate="),
    ({"aggregate": [None, "mean"], "absent": ["zero"]}, "needs aggregate='sum'"),
    (
        {"weights": KEYWORDS["weights"][1:], "effect_weights": KEYWORDS["effect_weights"][1:]},
        "both",
    ),
]

# Pairs that cannot be written down, or of which nothing exact can be said.
MEANINGLESS = [
    {"design": ["on and off"], "treatment": ["adopted"]},
    {"weights": ["people"], "row_weights": [None]},
    {"effect_weights": ["people"], "row_weights": [None]},
    {"covariate_method": ["simultaneous", "learnt"], "covariate": [None, "baseline(x)"]},
    {"covariate": ["baseline(x)"], "controls": [3]},  # a mean and a slope leave them no noise
    {"estimator": ["joint"], "relative": [True]},  # its constant is then a share of each size
    {"estimator": ["joint"], "planted": ["proportional"]},  # it assumes a constant effect
    {"scale": ["declared log"], "aggregate": ["sum"]},
    {"absent": ["zero"], "scale": ["ratio", "log"]},  # neither exists at zero
    {"absent": ["zero"], "effect_weights": ["traffic"]},  # a cell with no row has no weight
    {"absent": ["zero"], "by": ["kind"]},  # nor a kind
    {"arms": [None], "by": ["arm"]},
    {"arms": [None], "planted": ["in one arm"]},
    {"arms": ["apart"], "design": ["one unit"]},
]

# Values that are slow, or that leave less to check.
SPARING = {
    *[("controls", 3), ("planted", "proportional"), ("cov_type", "jackknife"), ("reps", 5)],
    *[("retune", True), ("tuning", "loo"), ("tuning", "grid"), ("covariate_method", "learnt")],
    *[("planted", "in one arm"), ("by", "arm"), ("cov_type", "studentized")],
    *[(name, value) for name in ("arms", "strata", "result") for value in TABLE[name][1:]],
}


@functools.cache
def signature(estimator):
    """Return the keywords that an estimator takes."""
    return inspect.signature(ESTIMATORS[estimator][0]).parameters.keys() - {"formula", "data"}


@functools.cache
def options_for(estimator):
    """Return the options of the table that exist for an estimator."""
    lacking = KEYWORDS.keys() - signature(estimator)
    return TABLE.keys() - lacking - (set() if "cv" in signature(estimator) else {"tuning"})


def keywords(row):
    """Return what the row's estimator is called with."""
    tuning = TUNINGS.get(row.get("tuning"), {})
    return {
        **ESTIMATORS[row["estimator"]][1],
        **{name: row[name] for name in KEYWORDS if name in row},
        **{name: tuning[name] for name in tuning if name in signature(row["estimator"])},
        **CHANGE_NO_NUMBER,
    }


def pairs_of(rule):
    """Return each pair of (option, value) that a line of `REFUSED` or `MEANINGLESS` holds."""
    sides = ([(option, value) for value in values] for option, values in rule.items())
    return list(itertools.product(*sides))


_RULES = [*(rule for rule, _ in REFUSED), *MEANINGLESS]
CLASHES = [pair for rule in _RULES for pair in pairs_of(rule)]
COVERING = Covering(TABLE, options_for, CLASHES, SPARING)
ROWS = COVERING.rows()

"""Every public member of a result, the ways in which it is called, and when it must refuse."""

import functools
import inspect
import warnings
from typing import NamedTuple

import numpy as np

import panel_trop as pt
from tests.crossing import options, panels

FROM_THE_ROW = {"by", "level"}
FIGURES = (
    *("trajectory", "gap", "event_study", "weights", "placebo", "placebo_paths"),
    *("leave_one_out", "bias_bounds", "tuning"),
)
ATTRIBUTES = (
    *("att", "params", "cov", "std_errors", "tstats", "pvalues", "nobs", "summary", "cov_type"),
    *(
        "lambdas",
        "tuning",
        "converged",
        "duality_gap",
        "cell_effects",
        "draws",
        "warnings",
        "panel",
    ),
)
LEADS = 5  # as in the report, which then needs no further draws

# A name for each call: the member, and its keywords. A function is given the `Case`.
CALLS = {
    **{name: (name, None) for name in ATTRIBUTES},
    **{
        name: (name, {})
        for name in (
            *("conf_int", "tidy", "lift", "placebo_test", "leave_one_out", "donors", "weights"),
            *("diagnostics", "to_xarray", "to_linearmodels", "report"),
        )
    },
    "effects": ("effects", {}),
    "cumulative": ("effects", {"cumulative": True}),
    "totals": ("effects", {"cumulative": "total"}),
    "contrast": ("effects", {"relative_to": lambda case: case.reference}),
    "event_study": ("event_study", {"leads": LEADS}),
    "pretrend_test": ("pretrend_test", {"leads": LEADS}),
    "equivalence_test": ("equivalence_test", {"leads": LEADS, "margin": None}),
    "ratio test": ("placebo_test", {"statistic": "rmspe_ratio"}),
    "placebo in time": ("placebo_test", {"over": "time"}),
    "backdate": ("backdate", {"periods": 3}),
    "bias_bounds": ("bias_bounds", {"multiples": (0, 1)}),
    "carryover_test": ("carryover_test", {"periods": 3}),
    "sensitivity": ("sensitivity", {"within": 0.1}),
    "one cell's weights": (
        "weights",
        {"unit": lambda case: case.cell[0], "period": lambda case: case.cell[1]},
    ),
    "trajectory": ("plot_data", {"kind": "trajectory", "in_sample": True}),
    "plot": ("plot", {"kind": lambda case: case.figure, "leads": LEADS}),
}

# Keywords of those members that change no number, or that have tests of their own.
NOT_CROSSED = {
    "plot": {"ax", "in_sample", "min_share"},
    "plot_data": {"leads"},
    "report": {"path", "log"},
    "lift": {"log"},
}


@functools.cache
def parameters(member):
    """Return the keywords of a member of a result."""
    found = getattr(pt.Result, member)
    return set(inspect.signature(found).parameters) - {"self"} if callable(found) else set()


class Outcome(NamedTuple):
    value: object
    refusal: pt.PanelError | None
    warnings: list


def attempt(call):
    """Run a call. Any error but a `PanelError` is a failure."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pt.PanelTropWarning)
        try:
            value, refusal = call(), None
        except pt.PanelError as error:
            value, refusal = None, error
    said = [w.message for w in caught if issubclass(w.category, pt.PanelTropWarning)]
    return Outcome(value, refusal, said)


def fit(row, written, **changes):
    """Fit a written panel with the row's estimator and options."""
    keywords = options.keywords(row) | written.keywords | changes
    return options.ESTIMATORS[row["estimator"]][0](written.formula, written.data, **keywords)


class Case:
    """One panel's fit. ``case[name]`` is the value of that call, or None if it was refused."""

    def __init__(self, truth, write=panels.as_the_row_says):
        self.truth, self.row, self.written = truth, truth.row, write(truth)
        self.cells, self.figure = truth.cells(), FIGURES[truth.seed % len(FIGURES)]
        unit, period = np.argwhere(truth.targets)[0]
        self.cell = self.written.units[unit], self.written.periods[period]
        own = dict(
            zip(
                [*truth.units, *truth.periods],
                [*self.written.units, *self.written.periods],
                strict=True,
            )
        )
        group = self.cells.loc[self.cells["weight"].idxmax(), self.row["by"]]
        self.reference = own.get(group, group)
        self.result, refusal, self.warnings = attempt(lambda: fit(self.row, self.written))
        if refusal:
            raise refusal
        self.labels = [*self.written.units, *self.written.periods, *self.result.params.index]
        self._outcomes = {}

    def outcome(self, name):
        if name not in self._outcomes:
            self._outcomes[name] = attempt(lambda: self._call(*CALLS[name]))
        return self._outcomes[name]

    def __getitem__(self, name):
        return self.outcome(name).value

    def _call(self, member, keywords):
        if keywords is None:
            return getattr(self.result, member)
        given = {name: v(self) if callable(v) else v for name, v in keywords.items()}
        given |= {name: self.row[name] for name in FROM_THE_ROW & parameters(member)}
        return getattr(self.result, member)(**given)


def lacks_placebos(truth):
    treated, controls = truth.clusters
    return controls <= treated


def expected_inference(truth):
    """Return the kinds of inference that the fit may use; none if it can have no interval."""
    asked, (treated, _) = truth.row["cov_type"], truth.clusters
    relative = truth.row["relative"]
    placebo = "studentized" if truth.row["estimator"] == "adaptive" or relative else "placebo"
    if asked == "auto" and (treated < 5 or relative):
        asked = placebo
    if asked == "auto":  # uneven weights can leave too few treated units that count
        return {"bootstrap"} if lacks_placebos(truth) else {"bootstrap", placebo}
    impossible = {
        "none": True,
        "bootstrap": treated < 2,
        "jackknife": treated < 2,
        "placebo": lacks_placebos(truth),
    }
    return set() if impossible.get(asked) else {asked}


def _history_is_short(truth):
    """A placebo in time needs the treatment's length, any anticipation, and three more periods."""
    units = truth.targets.any(axis=1)
    last = np.where(truth.targets, panels.STEPS, 0).max(axis=1)
    length, history = (last + 1 - truth.start)[units], (truth.start - truth.used.argmax(1))[units]
    return history.min() < length.max() + truth.row["anticipation"] + 3


def reason_to_refuse(case, name):
    """Return words of the refusal that the row justifies, or None if the call must succeed."""
    row, truth, member = case.row, case.truth, CALLS[name][0]
    what = case.figure if member == "plot" else member
    if name == "placebo in time":
        return "placebo in time needs" if _history_is_short(truth) else None
    if what in ("effects", "event_study") and row["estimator"] == "joint":
        return "no meaning for method='joint'"
    if name == "totals" and row["scale"] not in ("level", "ratio"):
        return "do not add up"
    if what in ("placebo_test", "placebo", "placebo_paths") and lacks_placebos(truth):
        return "more never-treated"
    if what == "bias_bounds" and not expected_inference(truth):
        return "need a standard error"
    if what == "carryover_test" and not (truth.stop < panels.T).any():
        return "switches off"
    if what == "sensitivity" and row["estimator"] in (*options.SYNTHETIC, "adaptive"):
        return "no lambda"
    return None

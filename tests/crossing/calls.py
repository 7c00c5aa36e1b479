"""Every public member of a result, the ways in which it is called, and when it must refuse."""

import copy
import functools
import inspect
import tempfile
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import panel_trop as pt
from tests.crossing import options, panels
from tests.crossing.definitions import has_total

FROM_THE_ROW = {"level"}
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
# Under "own", see test_own_controls_are_strata.
BY = {"by": lambda case: case.row["by"], "controls": "all"}
SIDE = {"alternative": lambda case: case.row["alternative"]}
# At this level, a one-sided interval shares an end with the row's two-sided one.
ONE_SIDED = SIDE | {"level": lambda case: (1 + case.row["level"]) / 2}


def wants_total(case):
    """Half of the rows ask the report for a total, where there can be one."""
    return case.row["level"] == 0.95 and case.result._fit.why_no_total is None


# A name for each call: the member, and its keywords. A function is given the `Case`.
CALLS = {
    **{name: (name, None) for name in ATTRIBUTES},
    **{
        name: (name, {})
        for name in (
            *("conf_int", "tidy", "lift", "placebo_test", "leave_one_out", "donors", "weights"),
            *("diagnostics", "to_xarray", "to_linearmodels"),
        )
    },
    **{f"one-sided {name}": (name, ONE_SIDED) for name in ("conf_int", "tidy", "lift")},
    "effects": ("effects", BY),
    "cumulative": ("effects", BY | {"cumulative": True}),
    "totals": ("effects", BY | {"cumulative": "total"}),
    "contrast": ("effects", BY | {"relative_to": lambda case: case.reference}),
    "lift by": ("lift", BY),
    "per": ("per", {"cost": 250.0}),
    "one-sided per": ("per", ONE_SIDED | {"cost": 250.0}),
    "per by": ("per", BY | {"cost": "spend"}),
    "predicted cost": ("per", {"cost": "echo", "baseline": "predict"}),
    "cost turned off": ("per", {"cost": "usual", "baseline": "predict"}),
    "balance": ("balance", {"columns": ["population", "x"]}),
    "running total": ("plot_data", {"kind": "cumulative"}),
    "one-sided placebo_test": ("placebo_test", SIDE),
    "one-sided placebo in time": ("placebo_test", SIDE | {"over": "time"}),
    "event_study": ("event_study", {"leads": LEADS}),
    "event means": ("event_study", {"window": (-LEADS, 2), "reference": 0, "average": True}),
    "balanced events": ("event_study", {"window": (0, 1), "balanced": True}),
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
    "report": ("report", {"sections": lambda case: case.sections, "total": wants_total}),
    "report of costs": ("report", {"sections": ["return"], "cost": "echo", "baseline": "predict"}),
}
# These are called by `Case`, since other calls start from what they return.
WAYS_TO_A_RESULT = {"arm": {"name"}, "save": {"path", "keep"}}


class Turn(NamedTuple):
    """Costly calls, with the figures and the report's sections that reuse their work."""

    calls: tuple
    figures: tuple
    sections: tuple

    def figure(self, number):
        return self.figures[number % len(self.figures)]


# The turn is an option of the table, so each of these calls meets every value of every other.
TURNS = {
    "leads": Turn(
        (
            *("event_study", "event means", "balanced events"),
            *("pretrend_test", "equivalence_test", "diagnostics", "contrast"),
        ),
        ("trajectory", "gap", "event_study"),
        ("trajectory", "event_study"),
    ),
    "placebos": Turn(
        ("placebo_test", "one-sided placebo_test", "ratio test", "balance", "one-sided lift"),
        ("placebo", "placebo_paths"),
        ("design", "donors", "placebo"),
    ),
    "dates": Turn(
        ("backdate", "placebo in time", "one-sided placebo in time", "totals", "running total"),
        ("cumulative",),
        ("cumulative", "backdate", "earlier_starts"),
    ),
    "bounds": Turn(
        ("bias_bounds", "carryover_test", "sensitivity", "cumulative"),
        ("bias_bounds", "tuning"),
        ("bias_bounds", "carryover", "method"),
    ),
    "controls": Turn(
        ("leave_one_out", "per", "one-sided per", "cost turned off"),
        ("leave_one_out",),
        ("leave_one_out",),
    ),
    "money": Turn(
        ("lift by", "per by", "predicted cost", "report of costs"),
        ("weights",),
        ("estimators",),
    ),
}
IN_TURN = {name for turn in TURNS.values() for name in turn.calls}

# Keywords of those members that change no number, or that have tests of their own.
NOT_CROSSED = {
    "plot": {"ax", "in_sample", "min_share", "label", "color", "reference", "window", "balanced"},
    "plot_data": {"leads", "reference", "window", "balanced"},
    "report": {"path", "log", "title", "labels"},
    "lift": {"log"},
    "per": {"log"},
}


@functools.cache
def parameters(member, owner=pt.Result):
    """Return the keywords of a member of a result, or of a set."""
    found = getattr(owner, member)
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


def fit_set(truth, written):
    """Fit a written panel and its planted twin in one call, as outcomes or as samples."""
    row, (outcome, rest) = truth.row, written.formula.split(" ~ ")
    keywords = options.keywords(row) | written.keywords
    keywords["estimators"] = [options.ESTIMATORS[row["estimator"]][0].__name__]
    if row["covariate"]:
        rest = rest.replace(f"+ {row['covariate']} |", f"+ sw({row['covariate']}) |")
    if row["result"] == "one of two outcomes":
        return pt.fit_many(f"{outcome} + {panels.twin(outcome)} ~ {rest}", written.data, **keywords)
    waves = {"first": written.data, "second": panels.as_the_row_says(truth.planted()).data}
    data = pd.concat([part.assign(wave=wave) for wave, part in waves.items()], ignore_index=True)
    return pt.fit_many(f"{outcome} ~ {rest}", data, split="wave", **keywords)


def reopened(result):
    """Return a result or a set as it is after a save and a load."""
    with tempfile.TemporaryDirectory() as folder:
        result.save(
            f"{folder}/fit.nc", keep=["kind", "zone", "population", "x", "spend", "echo", "usual"]
        )
        return pt.load(f"{folder}/fit.nc")


class Case:
    """One panel's result. ``case[name]`` is that call's value; None if refused, or not its turn.

    `source` is what the result came from: the one that was saved, or its set.
    """

    def __init__(self, truth, plainly=False):
        self.truth, self.row = truth, truth.row
        self.written = panels.plainly(truth) if plainly else panels.as_the_row_says(truth)
        self.cells, self.turn = truth.cells(), TURNS[self.row["turn"]]
        self.sections = () if self.row["arms"] else self.turn.sections  # an arm's report has them
        self.figure = self.turn.figure(truth.seed)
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
        way = "fitted" if plainly else self.row["result"]
        found, refusal, self.warnings = self.attempt(lambda: self._obtain(way))
        if refusal:
            raise refusal
        self.source, self.result = found
        self.labels = [*self.written.units, *self.written.periods, *self.result.params.index]
        self._outcomes = {}

    def _obtain(self, way):
        if way.startswith("one of two"):
            fits = fit_set(self.truth, self.written)
            return fits, fits.to_list()[0]
        result = fit(self.row, self.written)
        return result, reopened(result) if way == "loaded" else result

    attempt = staticmethod(attempt)

    @functools.cached_property
    def arms(self):
        """The case of each arm that has any weight. It fits nothing."""
        weights, arms = self.cells.groupby("arm")["weight"].sum(), {}
        for name in weights.index[weights > 0] if self.row["arms"] else ():
            arm = arms[name] = copy.copy(self)
            arm.truth, arm.result = self.truth.of_arm(name), self.result.arm(name)
            arm.cells, arm.sections, arm._outcomes = arm.truth.cells(), self.turn.sections, {}
        return arms

    def is_due(self, name):
        return name in self.turn.calls or name not in IN_TURN

    def outcome(self, name):
        if not self.is_due(name):
            return Outcome(None, None, [])
        if name not in self._outcomes:
            self._outcomes[name] = self.attempt(lambda: self._call(*CALLS[name]))
        return self._outcomes[name]

    def __getitem__(self, name):
        return self.outcome(name).value

    def _call(self, member, keywords):
        if keywords is None:
            return getattr(self.result, member)
        given = {name: self.row[name] for name in FROM_THE_ROW & parameters(member)}
        given |= {name: v(self) if callable(v) else v for name, v in keywords.items()}
        return getattr(self.result, member)(**given)


def lacks_placebos(truth):
    return truth.n_placebo_clusters <= truth.clusters[0]


def expected_inference(truth):
    """Return the kinds of inference that the fit may use; none if it can have no interval."""
    asked, (treated, _) = truth.row["cov_type"], truth.clusters
    relative = truth.row["relative"]
    paired = truth.row["strata"] and truth.clusters[1] < 5
    if asked == "auto" and (treated < 5 or (relative and not paired)):
        asked = "studentized"
    if asked == "auto":  # uneven weights can leave too few treated units that count
        return {"bootstrap"} if lacks_placebos(truth) else {"bootstrap", "studentized"}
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
    if not case.is_due(name):
        return None
    if name.endswith("placebo in time"):
        return "placebo in time needs" if _history_is_short(truth) else None
    what = "cumulative" if name == "running total" else what
    if row["weights"] and member == "per":
        return "do not add up"
    grouped = "by" in (CALLS[name][1] or ()) and row["by"] != "arm"
    if (grouped or what in ("event_study", "cumulative")) and row["estimator"] == "joint":
        return "no meaning for method='joint'"
    if name == "event means" and not row["arms"] and truth.cells()["event_time"].min() > 0:
        return "reference=0 has no estimate"
    if row["weights"] and (what == "cumulative" or name in ("totals", "report of costs")):
        return "do not add up"
    if what == "cumulative" and not has_total(truth, truth.cells()):
        return "do not add up"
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

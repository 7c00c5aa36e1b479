"""From a row of options to a small panel: first what is true of its cells, then tables that say so.

Nothing here calls the package, so the truth is an independent answer.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

T = 14
STEPS = np.arange(T)


class Scale(NamedTuple):
    """The outcome as a formula has it, as a function of a quantity, and the way back.

    `per_log` is what the outcome gains when the quantity's natural logarithm gains one.
    """

    term: str
    of: Callable = np.asarray
    back: Callable = np.asarray
    per_log: float | None = None
    has_total: bool = True
    keywords: tuple = ()


SCALES = {
    "level": Scale("sales"),
    "ratio": Scale("I(sales / visits)"),
    "log": Scale("log(sales)", np.log, np.exp, 1.0),
    "log points": Scale(
        "I(100 * log10(sales + 1))",
        lambda x: 100 * np.log10(x + 1),
        lambda y: 10 ** (y / 100) - 1,
        100 / np.log(10),
    ),
    "declared log": Scale("score", np.log, np.exp, 1.0, keywords=(("log", True),)),
    "root": Scale("np.sqrt(sales)", np.sqrt, np.square, has_total=False),
}

_MONTHS = pd.date_range("2021-03-01", periods=T, freq="MS")
_WEEKS = pd.period_range("2023-11-06", periods=T, freq="W")
_QUARTERS = pd.period_range("2019Q3", periods=T, freq="Q-MAR")
_DAYS = pd.date_range("2024-02-20", periods=T)

# The label of each period, and a date that lies inside it and is not its label.
PERIODS = {
    "years": (pd.Index(2005 + STEPS), pd.Index(2005 + STEPS)),
    "month starts": (_MONTHS, _MONTHS + pd.Timedelta(days=1)),
    "month names": (_MONTHS.strftime("%b %Y"), _MONTHS + pd.Timedelta(days=19)),
    "fiscal quarters": (_QUARTERS, _QUARTERS.start_time + pd.Timedelta(days=40)),
    "week ranges": (_WEEKS.astype(str), _WEEKS.start_time + pd.Timedelta(days=2)),
    "days": (_DAYS, _DAYS + pd.Timedelta(hours=9)),
}

# Each treated unit's first treated period, and the first in which it is untreated again.
SPELLS = {
    "one unit": [(11, T)],
    "block": [(11, T)] * 5,
    "staggered": [(9, T), (9, T), (9, T), (11, T), (13, T)],
    "on and off": [(8, 10), (8, 11), (9, 11), (9, 12), (11, T)],
}
_NAMES = [f"{side} {town}" for side in ("West", "East", "Old") for town in "QDXAM"]


class Truth:
    """N × T arrays. The treated units come first."""

    def __init__(self, row, seed):
        self.row, self.seed, self.scale = row, seed, SCALES[row["scale"]]
        self.periods = PERIODS[row["periods"]][0]
        spells = SPELLS[row["design"]]
        if row["estimator"] == "joint" and row["design"] == "on and off":
            spells = [(9, 11)] * len(spells)  # it needs one block
        self.n_treated, n = len(spells), len(spells) + row["controls"]
        self.units = pd.Index(_NAMES[:n])
        self.start, self.stop = np.array(spells + [(T, T)] * row["controls"]).T
        self.treated = (self.start[:, None] <= STEPS) & (self.stop[:, None] > STEPS)
        self._draw(np.random.default_rng(seed), n)
        self._make_gaps()

    def _draw(self, rng, n):
        size = np.exp(rng.normal(0, 0.1 if self.row["sizes"] == "alike" else 0.7, (n, 1)))
        self.x = rng.normal(size=(n, T))
        moves = np.outer(rng.normal(size=n), rng.normal(size=T)) + rng.normal(size=(n, T))
        moves += np.array([2, 0, -1, -1])[STEPS % 4] + self.x + self.treated
        outcome = self.scale.of(2000 * size * np.exp(0.03 * moves))
        self.outcome, self.noise = outcome, float(np.diff(outcome).std())
        population = np.exp(rng.normal(size=(n, 1))).round(2) + np.zeros(T)
        traffic = np.where(self.treated, population * rng.uniform(0.2, 2, (n, T)), np.nan)
        traffic[0, self.stop[0] - 1] = 0.0
        if self.row["sizes"] == "unequal" and self.n_treated > 1:
            traffic[self.n_treated - 1] = 0.0
        regions = np.r_[[0, 0, 0, 1, 2][: self.n_treated], [3, 4, 5, 5, 5, 6, 7, 7]][:n]
        self.columns = {
            "population": population,
            "traffic": traffic,
            "people": rng.uniform(2, 9, (n, T)),
            "region": regions[:, None] + np.zeros(T, int),
            "kind": np.where((np.arange(n)[:, None] + STEPS // 2) % 3 == 0, "rural", "urban"),
        }

    def _make_gaps(self):
        """`blank` cells have rows with no outcome. `rowless` ones have no rows."""
        row, control = self.row, self.n_treated
        self.blank, self.rowless = np.zeros((2, *self.treated.shape), bool)
        if row["gaps"] == "missing values":
            first = self.start.min()
            self.blank[self.start == first, first] = True  # no effect in the first treated period
            self.blank[:, 5] = self.blank[0, 4] = self.blank[control, 6] = self.blank[
                control + 1, 12
            ] = True
        if row["gaps"] == "units leave":
            # A column cannot say whether a unit was treated once its rows have ended.
            unknown = row["absent"] == "zero" and row["treatment"] == "column"
            gone = self.blank if unknown else self.rowless
            gone[control, 12:] = gone[control + 1, :3] = gone[0, 13:] = gone[control - 1, :2] = True
        self.outcome[self.blank | self.rowless] = np.nan
        if row["absent"] == "zero":
            self.rowless[0, 2] = True
            self.outcome[self.rowless] = 0.0  # on each scale that is crossed with it
            self.columns["people"][self.rowless] = 1.0
        self.x[self.rowless] = np.nan

    @property
    def covariate(self):
        earlier = np.column_stack([np.full(len(self.x), np.nan), self.x[:, :-1]])
        return {None: np.zeros_like(self.x), "x": self.x, "lag(x)": earlier}[self.row["covariate"]]

    @property
    def edges(self):
        """Flags the cells that `anticipation` and `carryover` mask."""
        start, stop = self.start[:, None], self.stop[:, None]
        near = (start - self.row["anticipation"] <= STEPS) & (stop + self.row["carryover"] > STEPS)
        return near & ~self.treated & (start < T)

    @property
    def used(self):
        return ~np.isnan(self.outcome + self.covariate) & ~self.edges

    @property
    def targets(self):
        return self.used & self.treated

    @property
    def clusters(self):
        """The numbers of treated and of control clusters."""
        groups = self.columns["region"][:, 0] if self.row["cluster"] else self.units
        return len(set(groups[: self.n_treated])), len(set(groups[self.n_treated :]))

    def cells(self):
        """Return a row for each treated cell that has an effect, with all that can group it."""
        i, t = np.nonzero(self.targets)
        weights = self.columns.get(self.row["effect_weights"], np.ones(self.treated.shape))
        return pd.DataFrame(
            {
                "unit": self.units[i],
                "period": self.periods[t],
                "cohort": self.periods[self.start[i]],
                "position": t,
                "event_time": t - self.start[i],
                "kind": self.columns["kind"][i, t],
                "weight": weights[i, t] / weights[i, t].sum(),
                "outcome": self.outcome[i, t],
            }
        )

    def planted(self):
        """Return the same panel with a further effect, and with nonsense in the masked cells."""
        other = copy.copy(self)
        raised = self.outcome + 3 * self.noise
        if self.row["planted"] == "proportional":
            raised = self.scale.of(1.25 * self.scale.back(self.outcome))
            raised = self.outcome + self.scale.per_log * 0.2 if self.scale.per_log else raised
        other.outcome = np.where(self.targets, raised, self.outcome)
        other.outcome[self.edges & ~self.rowless] += 2 * self.noise
        # A cell that sold nothing now has sales, and so rows.
        other.rowless = self.rowless & ~(self.targets & (other.outcome != 0.0))
        return other


class Written(NamedTuple):
    """The arguments of a fit, and the labels that they give to the units and the periods."""

    formula: str
    data: pd.DataFrame
    keywords: dict
    units: pd.Index
    periods: pd.Index


def _outcome_columns(truth, cell, weights, rng):
    """Spread each cell's outcome unevenly over its rows, as `aggregate` will gather it."""
    scale, outcome = truth.scale, truth.outcome.ravel()[cell]
    visits = rng.uniform(1, 3, len(cell)) if "visits" in scale.term else np.ones(len(cell))
    if truth.row["aggregate"] == "sum":
        shares = rng.uniform(1, 3, len(cell))
        total = scale.back(outcome)
        total = (
            total * np.bincount(cell, weights * visits)[cell] if "visits" in scale.term else total
        )
        sales = total * shares / np.bincount(cell, weights * shares)[cell]
        return {"sales": sales, "visits": visits}
    outcome = outcome + 0.1 * truth.noise * _scatter(cell, weights, rng)
    return {"sales": scale.back(outcome) * visits, "visits": visits, "score": outcome}


def _scatter(cell, weights, rng):
    """Return noise whose weighted mean is zero in each cell."""
    noise = rng.normal(size=len(cell))
    return noise - np.bincount(cell, weights * noise)[cell] / np.bincount(cell, weights)[cell]


def _treatment(truth, i, t):
    """Return the treatment's term, and the columns that it reads."""
    labels, inside = PERIODS[truth.row["periods"]]
    start, stop = truth.start[i], truth.stop[i]
    if truth.row["treatment"] == "adopted":
        return "adopted(launch)", {"launch": pd.Series(inside[start % T]).where(start < T)}
    if truth.row["treatment"] == "rule":
        columns = {"first": labels[start % T], "last": labels[stop - 1], "pilot": start < T}
        return "I(pilot & (when >= first) & (when <= last))", columns
    return "policy", {"policy": truth.treated[i, t].astype(int)}


def as_the_row_says(truth):
    """Write the panel with the row's labels, terms and rows to a cell, in no order."""
    row, rng = truth.row, np.random.default_rng([truth.seed, 1])
    repeats = rng.integers(2, 4, truth.outcome.size) if row["aggregate"] else 1
    cell = rng.permutation(np.repeat(np.arange(truth.outcome.size), repeats))
    cell = cell[~truth.rowless.ravel()[cell]]
    i, t = np.divmod(cell, T)
    columns = {name: values[i, t] for name, values in truth.columns.items()}
    shares = rng.uniform(1, 4, len(cell))
    columns["people"] *= shares / np.bincount(cell, shares)[cell]
    weights = columns["people"] if row["row_weights"] else np.ones(len(cell))
    columns |= _outcome_columns(truth, cell, weights, rng)
    columns["x"] = truth.x[i, t] + _scatter(cell, weights, rng)
    treatment, its_columns = _treatment(truth, i, t)
    data = pd.DataFrame({"city": truth.units[i], "when": truth.periods[t]} | columns | its_columns)
    terms = " + ".join(filter(None, [treatment, row["covariate"]]))
    formula = f"{truth.scale.term} ~ {terms} | city + when"
    return Written(formula, data, dict(truth.scale.keywords), truth.units, truth.periods)


def plainly(truth):
    """Write the same panel with a row for every cell, numbers for labels, and plain columns."""
    row, (i, t) = truth.row, np.divmod(np.arange(truth.outcome.size), T)
    units, periods = pd.Index(900 - np.arange(len(truth.units))), pd.Index(100 + STEPS)
    columns = {name: values.ravel() for name, values in truth.columns.items()}
    columns |= {"sales": truth.scale.back(truth.outcome).ravel(), "z": truth.covariate.ravel()}
    data = pd.DataFrame({"city": units[i], "when": periods[t], "on": truth.treated[i, t]} | columns)
    term = {"ratio": "sales", "declared log": "log(sales)"}.get(row["scale"], truth.scale.term)
    formula = f"{term} ~ on{' + z' * bool(row['covariate'])} | city + when"
    return Written(
        formula, data, dict.fromkeys(["aggregate", "row_weights", "absent"]), units, periods
    )

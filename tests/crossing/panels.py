"""From a row of options to a small panel: first what is true of its cells, then tables that say so.

Nothing here calls the package, so the truth is an independent answer.
"""

import copy
import re
from collections import Counter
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
_ZONES = np.array(["north", "south"])[[0, 1, 1, 0, 0, 1, 1, 0]]  # of each region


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
        self.treated = self.during(self.start)
        self._make_arms()
        self._draw(np.random.default_rng(seed), n)
        self._make_gaps()
        self._make_costs(np.random.default_rng([seed, 2]))
        self.shock = np.zeros((n, T))

    def during(self, start):
        """Flag each unit's cells from a start of its own to the end of its treatment."""
        return (start[:, None] <= STEPS) & (self.stop[:, None] > STEPS)

    def _make_arms(self):
        """`starts` holds each arm's first period in each unit, or T. `arm` names each cell's."""
        start, second = self.start, np.isin(np.arange(len(self.start)), [2, 4])
        self.starts = {
            None: {"policy": start},
            "apart": {"tv": np.where(second, T, start), "web": np.where(second, start, T)},
            "overlapping": {"tv": start, "web": np.minimum(start + 1, T)},
        }[self.row["arms"]]
        self.arm = np.full(self.treated.shape, "", object)
        for name, first in self.starts.items():
            on = self.during(first)
            self.arm[on] = [f"{other} & {name}" if other else name for other in self.arm[on]]

    def _make_costs(self, rng):
        """Three columns whose extra cost is known, whichever estimator predicts it."""
        path = 50.0 + STEPS % 3 * (self.row["estimator"] != "joint")  # which needs one effect
        costs = {
            "spend": self.treated * rng.uniform(1, 9, self.treated.shape),
            "echo": self.outcome,  # so its extra cost is the total effect
            "usual": ~self.treated * path,  # the same in all units, until turned off
        }
        self.costs = {name: np.where(self.rowless, 0.0, cells) for name, cells in costs.items()}

    def _draw(self, rng, n):
        size = np.exp(rng.normal(0, 0.1 if self.row["sizes"] == "alike" else 0.7, (n, 1)))
        self.x = rng.normal(size=(n, T))
        moves = np.outer(rng.normal(size=n), rng.normal(size=T)) + rng.normal(size=(n, T))
        moves += np.array([2, 0, -1, -1])[STEPS % 4] + self.x + self.treated
        if self.row["covariate_method"] == "auto":  # two-way slopes then fit these trends
            trends = np.resize([-1.0, 0.5, 1.0, -0.5], (n, 1)) * (STEPS - STEPS.mean())
            self.x += 0.5 * trends
            moves += 2.5 * trends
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
            "zone": np.tile(_ZONES[regions, None], T),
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
            unknown |= row["aggregate"] == "sum" and not row["absent"]  # nor what no rows sum to
            gone = self.blank if unknown else self.rowless
            gone[control, 12:] = gone[control + 1, :3] = gone[0, 13:] = gone[control - 1, :2] = True
        self.outcome[self.blank | self.rowless] = np.nan
        if row["absent"] == "zero":
            unknown = row["treatment"] == "column" and row["design"] == "on and off"
            self.rowless[0, 2] = not unknown
            self.outcome[self.rowless] = 0.0  # on each scale that is crossed with it
            self.columns["people"][self.rowless] = 1.0
        self.x[self.rowless] = np.nan

    @property
    def covariate(self):
        earlier = np.column_stack([np.full(len(self.x), np.nan), self.x[:, :-1]])
        first = np.take_along_axis(self.x, np.isnan(self.x).argmin(axis=1)[:, None], 1)
        zeros = np.zeros_like(self.x)
        terms = {None: zeros, "x": self.x, "lag(x)": earlier, "baseline(x)": first + zeros}
        return terms[self.row["covariate"]]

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
        return self.used & self.treated & self.chosen

    chosen = True

    def of_arm(self, name):
        """Return the same panel, with only one arm's cells as targets."""
        other = copy.copy(self)
        other.chosen = self.arm == name
        return other

    @property
    def clusters(self):
        """The numbers of treated and of control clusters."""
        groups = self.columns["region"][:, 0] if self.row["cluster"] else self.units
        return len(set(groups[: self.n_treated])), len(set(groups[self.n_treated :]))

    @property
    def weights(self):
        """Those of the cells' effects in an average."""
        name = self.row["weights"] or self.row["effect_weights"]
        return self.columns.get(name, np.ones(self.treated.shape))

    @property
    def copies(self):
        """Each unit's weight in the fit: the mean of its cells' before treatment."""
        weights = self.columns.get(self.row["weights"], np.ones(self.treated.shape))
        return np.average(weights, axis=1, weights=self.used & (self.start[:, None] > STEPS))

    @property
    def n_placebo_clusters(self):
        """The number of control clusters that can take a treated one's place in a placebo."""
        weights = self.weights
        seen = self.used[:, (self.targets & (weights > 0)).any(axis=0)].any(axis=1)
        groups = self.columns["region"][:, 0] if self.row["cluster"] else self.units
        zones = self.columns["zone"][:, 0] if self.row["strata"] else np.zeros(len(seen))
        found = Counter(
            {groups[i]: zones[i] for i in np.flatnonzero(seen & (self.start == T))}.values()
        )
        return sum(n for n in found.values() if n > 1)  # a lone one has nothing to compare with

    def cells(self):
        """Return a row for each treated cell that has an effect, with all that can group it."""
        i, t = np.nonzero(self.targets)
        weights = self.weights
        return pd.DataFrame(
            {
                "unit": self.units[i],
                "period": self.periods[t],
                "cohort": self.periods[self.start[i]],
                "position": t,
                "event_time": t - self.start[i],
                "kind": self.columns["kind"][i, t],
                "arm": self.arm[i, t],
                "time_in_arm": t - (self.arm[i] == self.arm[i, t, None]).argmax(axis=1),
                "zone": self.columns["zone"][i, t],
                "spend": self.costs["spend"][i, t],
                "shock": self.shock[i, t],
                "weight": weights[i, t] / weights[i, t].sum(),
                "outcome": self.outcome[i, t],
            }
        )

    def planted(self):
        """Return the same panel with a further effect, and with changes that must move nothing.

        Those are nonsense in the masked cells, and a `shock` to one period of one stratum.
        """
        other = copy.copy(self)
        raised = self.outcome + 3 * self.noise
        if self.row["planted"] == "proportional":
            raised = self.scale.of(1.25 * self.scale.back(self.outcome))
            raised = self.outcome + self.scale.per_log * 0.2 if self.scale.per_log else raised
        if self.row["planted"] == "in one arm":
            raised = np.where(self.arm == self.arm[self.targets][-1], raised, self.outcome)
        if self.row["strata"] and not self.row["relative"]:  # which divides a shock by each size
            # A large one would change the order of the units, and so the draws.
            other.shock = 1e-3 * self.noise * (self.columns["zone"] == "south") * (STEPS == T - 1)
        other.outcome = np.where(self.targets, raised, self.outcome) + other.shock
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


def _cost_columns(truth, cell, weights, rng):
    """Spread each cell's costs unevenly over its rows, which are gathered as the outcome's are."""
    shares = rng.uniform(1, 3, len(cell))
    shares /= np.bincount(cell, weights * shares)[cell]
    shares *= 1 if truth.row["aggregate"] == "sum" else np.bincount(cell, weights)[cell]
    return {name: cells.ravel()[cell] * shares for name, cells in truth.costs.items()}


def _switch(truth, spelling, name, i, t):
    """Return the term of the treatment or of an arm, and the columns that it reads."""
    labels, inside = PERIODS[truth.row["periods"]]
    start, stop = truth.starts[name][i], truth.stop[i]
    if spelling == "adopted":
        launch = pd.Series(inside[start % T]).where(start < T)
        return f"adopted({name}_launch)", {f"{name}_launch": launch}
    if spelling == "rule":
        columns = {f"{name}_first": labels[start % T], "last": labels[stop - 1], name: start < T}
        return f"I({name} & (when >= {name}_first) & (when <= last))", columns
    return name, {name: truth.during(truth.starts[name])[i, t].astype(int)}


def _treatment(truth, spelling, i, t):
    """Return the treatment's term, and the columns that it reads."""
    switches = {name: _switch(truth, spelling, name, i, t) for name in truth.starts}
    if not truth.row["arms"]:
        return switches["policy"]
    terms = [term if term == name else f"{name}={term}" for name, (term, _) in switches.items()]
    columns = {key: values for _, some in switches.values() for key, values in some.items()}
    return f"arms({', '.join(terms)})", columns


def index_of(strata):
    """Return what follows the bar, and the keywords that go with it."""
    keywords = {"within": "zone"} if strata == "within" else {}
    return "city + when" + " + zone:when" * (strata == "after the bar"), keywords


def twin(text):
    """Rename the columns of an outcome to those of the planted one, which a set may also fit."""
    return re.sub("sales|visits|score", r"\g<0>_too", text)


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
    columns |= _cost_columns(truth, cell, weights, rng)
    if row["result"] == "one of two outcomes":
        planted = _outcome_columns(truth.planted(), cell, weights, rng)
        columns |= {twin(name): values for name, values in planted.items()}
    treatment, its_columns = _treatment(truth, row["treatment"], i, t)
    data = pd.DataFrame({"city": truth.units[i], "when": truth.periods[t]} | columns | its_columns)
    terms = " + ".join(filter(None, [treatment, row["covariate"]]))
    index, keywords = index_of(row["strata"])
    formula = f"{truth.scale.term} ~ {terms} | {index}"
    return Written(formula, data, dict(truth.scale.keywords) | keywords, truth.units, truth.periods)


def plainly(truth):
    """Write the same panel with a row for every cell, numbers for labels, and plain columns."""
    row, (i, t) = truth.row, np.divmod(np.arange(truth.outcome.size), T)
    units, periods = pd.Index(900 - np.arange(len(truth.units))), pd.Index(100 + STEPS)
    on, columns = _treatment(truth, "column", i, t)
    columns |= {name: values.ravel() for name, values in (truth.columns | truth.costs).items()}
    columns |= {"sales": truth.scale.back(truth.outcome).ravel(), "z": truth.covariate.ravel()}
    data = pd.DataFrame({"city": units[i], "when": periods[t], "x": truth.x.ravel()} | columns)
    term = {"ratio": "sales", "declared log": "log(sales)"}.get(row["scale"], truth.scale.term)
    index, keywords = index_of(
        {"within": "after the bar", "after the bar": "within"}.get(row["strata"])
    )
    covariate = {None: "", "baseline(x)": " + baseline(z)"}.get(row["covariate"], " + z")
    formula = f"{term} ~ {on}{covariate} | {index}"
    keywords |= dict.fromkeys(["aggregate", "row_weights", "absent"])
    return Written(formula, data, keywords, units, periods)

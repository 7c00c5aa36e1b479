"""The report's first lines: the answer, and the checks and warnings that go against it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from panel_trop import exceptions as kinds
from panel_trop.exceptions import counted
from panel_trop.fitting.fit import Fit
from panel_trop.presentation.formatting import between, rounded
from panel_trop.presentation.page import bullets, paragraph, table
from panel_trop.presentation.subject import Subject, bounds, interval, joined

HEADING = "Notes for the analyst"
_MISTAKE = "The data may hold a mistake."
_SHAKY = "The interval may not be reliable."
_UNSUITED = "The model may not suit the data."
_LEFT_OUT = "Some treated units or periods could not be measured, and are left out."
_MEANINGS: dict[type[Warning], str] = {
    kinds.SuspectDataWarning: _MISTAKE,
    kinds.SimilarLabelsWarning: _MISTAKE,
    kinds.InferenceWarning: _SHAKY,
    kinds.FailedDrawsWarning: _SHAKY,
    kinds.CovariateWarning: _UNSUITED,
    kinds.ConstantEffectWarning: _UNSUITED,
    kinds.ConvergenceWarning: "The computation did not reach its usual accuracy.",
    kinds.TreatedCellsLostWarning: _LEFT_OUT,
    kinds.UnidentifiedCellsWarning: _LEFT_OUT,
    kinds.MissingDataWarning: "Some data are missing.",
}


def _meanings(fit: Fit) -> list[str]:
    """Return what the fit's warnings mean for a reader who is not the analyst."""
    given = {_MEANINGS.get(type(notice)) for notice in (fit.whole or fit).notices}
    if np.isnan(fit.covariance.df[0]):  # the opening says that there is no interval
        given.discard(_SHAKY)
    return [meaning for meaning in dict.fromkeys(_MEANINGS.values()) if meaning in given]


def in_doubt(fit: Fit) -> bool:
    """Say whether a warning questions the data or the interval, so that they are no evidence."""
    return not {_MISTAKE, _SHAKY}.isdisjoint(_meanings(fit))


def caution(fit: Fit, log: bool | None) -> str:
    """Sum up what matters in the fit's warnings, and why any total or percentage is lacking."""
    said = _meanings(fit)
    scale = fit.panel.scale.declared(log)
    if scale.obstacle(*fit.cells) is not None:
        why = "the outcome is or may be transformed"
        if scale.is_log:
            why = "they depend on a constant that was added to the outcome"
        said.append(f"No total or percentage is given, since {why}.")
    return " ".join([*said, f"See the {HEADING.lower()}, at the end."]) if said else ""


PASSED = ""  # the objection of a check that found nothing; one that could not tell gives None
LARGE_SHARE = 0.5  # the share of the estimate that a check must lose, or find where there is none


@dataclass(frozen=True)
class Finding:
    """An estimate with its 95% interval, which may be NaN."""

    estimate: float
    lower: float
    upper: float

    @classmethod
    def of(cls, fit: Fit) -> Finding:
        return cls(fit.att, *bounds(fit))

    @property
    def clear(self) -> bool:
        """Whether the interval excludes zero."""
        return bool(self.lower > 0.0 or self.upper < 0.0)

    @property
    def null(self) -> bool:
        """Whether the interval includes zero."""
        return bool(self.lower <= 0.0 <= self.upper)

    def contradicted_by(self, estimate: float) -> bool:
        """Say whether another estimate loses much of the effect, or leaves a null's interval."""
        if self.null:
            return estimate < self.lower or estimate > self.upper
        return estimate * self.estimate < LARGE_SHARE * self.estimate**2


CHECKS = {
    "event_study": "the periods before treatment",
    "leave_one_out": "single controls",
    "placebo": "placebos among untreated units",
    "backdate": "a false date",
    "earlier_starts": "placebos at earlier starts",
    "bias_bounds": "a continued drift",
    "carryover": "a lingering effect",
    "estimators": "other estimators",
}


def answer(subject: Subject, rows: pd.DataFrame, objections: Mapping[str, str | None]) -> str:
    """Answer the title's question, given the lift and the checks that were tried."""
    finding = Finding.of(subject.fit)
    outcome = subject.outcome
    treatment = subject.treatment
    is_share = np.isfinite(rows["estimate"].get("percent", np.nan))
    row = rows.loc["percent" if is_share else "average"]
    unit = "%" if is_share else ""
    each = f" in the average treated {subject.nouns.unit} and {subject.nouns.period}"
    if subject.fit.panel.dose is not None:
        row = pd.Series(asdict(finding))
        unit = ""
        each = " for each unit of dose"
    elif is_share:
        each = ""
        if rows.attrs["log"]:
            outcome = f"the quantity behind {outcome}"
    n_against = sum(map(bool, objections.values()))
    checks = f"{counted(n_against, 'check')} {'goes' if n_against == 1 else 'go'} against"
    if finding.null:
        span = between(row["lower"], row["upper"], unit)
        but = f" But {checks} that reading." if n_against else ""
        return (
            f"The data show no clear effect of {treatment} on {outcome}: plausible values run "
            f"from {span}{each}.{but}"
        )
    verb = "lowered" if row["estimate"] < 0.0 else "raised"
    claim = f"{treatment} {verb} {outcome} by about {rounded(abs(row['estimate']))}{unit}{each}"
    if n_against:
        return f"The estimate is that {claim}, but {checks} it. Treat it with caution."
    firm = finding.clear and not in_doubt(subject.fit)
    return f"The {'evidence' if firm else 'estimate'} is that {claim}."


def _estimate(subject: Subject, percent: float, is_log: bool) -> str:
    """State the ATT in words, with its percentage and its interval."""
    fit = subject.fit
    finding = Finding.of(subject.fit)
    share = "" if np.isnan(percent) or is_log else f" ({rounded(abs(percent))}%)"
    change = "fall" if percent < 0.0 else "rise"
    undone = ""
    if is_log and not np.isnan(percent):
        undone = f" With the logarithm undone, that is a {change} of {rounded(abs(percent))}%."
    doubt = "There is no interval, so how certain that is cannot be said."
    if finding.clear or finding.null:
        zero = "includes" if finding.null else "excludes"
        doubt = f"The 95% interval for the effect, {interval(fit)}, {zero} zero."
    if fit.panel.dose is not None:
        doubt = (
            f"At a mean dose of {rounded(fit.mean_dose)}, the effect is {rounded(fit.att)} for "
            f"each unit of dose, which is the estimate that the checks refer to. {doubt}"
        )
    effect = fit.mean_effect
    scale = ", in logarithms" if is_log else ""
    return (
        f"While treated, {subject.outcome} in {subject.who} averaged {rounded(abs(effect))}"
        f"{share} {'lower' if effect < 0.0 else 'higher'} than our estimate without the "
        f"treatment{scale}.{undone} {doubt}"
    )


def payoff(subject: Subject, returns: pd.DataFrame) -> str:
    """Say what was spent, and what each unit of it brought."""
    spent = returns["estimate"]["cost"]
    ratio = returns.loc["effect_per_cost"]
    name = subject.cost_name
    outcome = subject.outcome
    if returns.attrs["log"]:
        outcome += ", with the logarithm undone"
    least, most = returns.loc["cost", ["lower", "upper"]]
    about = "an estimated " if subject.baseline and least != most else ""
    extra = "extra " if subject.baseline else ""
    bill = f"The {extra}{name} came to {about}{rounded(spent)}."
    if spent < 0.0:
        bill = f"The {name} was {about}{rounded(-spent)} lower than it would have been."
    if np.isnan(returns["estimate"]["total"]):
        return f"{bill} There is no total effect to set against it."
    if np.isnan(ratio["estimate"]) and spent:
        return f"{bill} No return is given, since the total covers only a part of what it bought."
    lower, upper = ratio[["lower", "upper"]]
    if not spent or np.isinf([lower, upper]).any():  # the ratio itself then says nothing
        return (
            f"{bill} That cannot be told from zero, so the return is not known: its 95% interval "
            "is unbounded."
        )
    said = f"{bill} Each 1 spent {'had been worth' if spent < 0.0 else 'returned'} "
    said += f"an estimated {rounded(ratio['estimate'])} in {outcome}"
    if np.isnan(lower):
        return f"{said}."
    said += f" (95% interval: {between(lower, upper)})."
    if lower > 0.0 and upper < 1.0:  # as for conversions, which are counted and not money
        each = returns.loc["cost_per_effect"]
        price = f"{rounded(each['estimate'])} ({between(each['lower'], each['upper'])})"
        said += f" Put the other way, one more unit of {outcome} cost {price}."
    even = "that is more" if lower > 1.0 else "the return is less"
    even = "it is not clear whether that is more" if lower <= 1.0 <= upper else even
    return f"{said} If both are in the same money, {even} than it costs, before any other expense."


def _tally(subject: Subject, objections: Mapping[str, str | None]) -> str:
    """Say which checks found nothing, and which say nothing because they could not tell or run.

    A check that finds nothing is no support for an effect of zero.
    """
    passed = [CHECKS[name] for name, said in objections.items() if said == PASSED]
    mute = [CHECKS[name] for name, said in objections.items() if said is None]
    unrun = [CHECKS[name] for name in CHECKS if name not in objections and name != "carryover"]
    null = Finding.of(subject.fit).null
    checks = "checks" if len(passed) > 1 else "check"
    if any(objections.values()):
        checks = f"other {checks}"
    parts = []
    if null:
        parts.append(
            "This does not show that there is no effect: the data fit any effect in the interval."
        )
    if passed and null:
        parts.append(f"The {checks} of {joined(passed)} did not settle the question.")
    elif passed:
        parts.append(f"Nothing against it came from the {checks} of {joined(passed)}.")
    if mute:
        parts.append(
            f"No verdict came from the {'checks' if mute[1:] else 'check'} of {joined(mute)}."
        )
    if not objections:
        parts.append("This report runs no check of the finding.")
    elif unrun:
        parts.append(f"Not checked in this report: {joined(unrun)}.")
    return subject.nouns.reword(" ".join(parts))


def _effects_table(subject: Subject, rows: pd.DataFrame) -> str:
    """Tabulate the average, total and percentage effects."""
    nouns = subject.nouns
    names = {
        "average": f"Average per {nouns.unit} and {nouns.period}",
        "total": f"Total over treated {nouns.unit.many} and {nouns.period.many}",
        "percent": "Percent",
    }
    if rows.attrs["log"]:
        names["average"] += ", in logarithms"
        names["total"] += ", with the logarithm undone"
    if subject.weights is not None:
        names["average"] += f", weighted by {subject.weights}"
        names["total"] += ", unweighted"
    lines = []
    for key, row in rows.iterrows():
        sign = "%" if key == "percent" else ""
        span = between(row["lower"], row["upper"], sign)
        lines.append((names[str(key)], rounded(row["estimate"]) + sign, span))
    return table(["Effect", "Estimate", "95% interval"], lines)


def opening(
    subject: Subject,
    rows: pd.DataFrame,
    returns: pd.DataFrame | None,
    objections: Mapping[str, str | None],
) -> Iterator[str]:
    """Yield what follows the answer, given the lift, the return and the checks that were tried."""
    scale = subject.fit.panel.scale.declared(subject.log)
    percent = rows["estimate"].get("percent", np.nan)
    against = list(filter(None, objections.values()))
    yield paragraph(_estimate(subject, percent, scale.is_log), "finding")
    if returns is not None:
        yield paragraph(payoff(subject, returns), "return")
    if against:
        yield bullets("What goes against it", against)
    yield paragraph(_tally(subject, objections), "tally")
    yield _effects_table(subject, rows)
    if not np.isnan(percent):
        yield from (paragraph(note, "reading") for note in scale.notes())

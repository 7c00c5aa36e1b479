"""The report's first lines: the answer, what it returned, and what speaks against it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict

import numpy as np
import pandas as pd

from panel_trop.exceptions import counted
from panel_trop.presentation.cautions import in_doubt
from panel_trop.presentation.page import bullets, paragraph, table
from panel_trop.presentation.subject import Subject
from panel_trop.presentation.verdicts import PASSED, Finding
from panel_trop.presentation.wording import between, figure, interval, joined

CHECKS = {
    "event_study": "the periods before treatment",
    "leave_one_out": "leaving out a control",
    "placebo": "untreated units",
    "backdate": "a false date",
    "earlier_starts": "earlier starts",
    "bias_bounds": "a continued drift",
    "carryover": "a lingering effect",
    "estimators": "other estimators",
}


def answer(subject: Subject, rows: pd.DataFrame, verdicts: Mapping[str, str | None]) -> str:
    """Answer the title's question, given the lift and the checks that were tried."""
    finding, outcome, treatment = Finding.of(subject.fit), subject.outcome, subject.treatment
    is_share = np.isfinite(rows["estimate"].get("percent", np.nan))
    row, unit = rows.loc["percent" if is_share else "average"], "%" * bool(is_share)
    each = f" in the average treated {subject.nouns.unit} and {subject.nouns.period}"
    if is_share:
        each = ", with the logarithm undone" if rows.attrs["log"] else ""
    if subject.fit.panel.dose is not None:
        row = pd.Series(asdict(finding))
        unit = ""
        each = " for each unit of dose"
    n_against = sum(map(bool, verdicts.values()))
    checks = f"{counted(n_against, 'check')} {'goes' if n_against == 1 else 'go'} against"
    if finding.null:
        span = between(row["lower"], row["upper"], unit)
        return (
            f"The data show no clear effect of {treatment} on {outcome}: plausible values run "
            f"from {span}{each}." + f" But {checks} that reading." * bool(n_against)
        )
    verb = "lowered" if row["estimate"] < 0.0 else "raised"
    claim = f"{treatment} {verb} {outcome} by about {figure(abs(row['estimate']))}{unit}{each}"
    if n_against:
        return f"The estimate is that {claim}, but {checks} it. Treat it with caution."
    firm = finding.clear and not in_doubt(subject.fit)
    return f"The {'evidence' if firm else 'estimate'} is that {claim}."


def _estimate(subject: Subject, percent: float, is_log: bool) -> str:
    fit, finding = subject.fit, Finding.of(subject.fit)
    share = "" if np.isnan(percent) or is_log else f" ({figure(abs(percent))}%)"
    change = "fall" if percent < 0.0 else "rise"
    undone = ""
    if is_log and not np.isnan(percent):
        undone = f" With the logarithm undone, that is a {change} of {figure(abs(percent))}%."
    doubt = "There is no interval, so how certain that is cannot be said."
    if finding.clear or finding.null:
        zero = "includes" if finding.null else "excludes"
        doubt = f"The 95% interval for the effect, {interval(fit)}, {zero} zero."
    if fit.panel.dose is not None:
        doubt = (
            f"At a mean dose of {figure(fit.mean_dose)}, the effect is {figure(fit.att)} for "
            f"each unit of dose, which is the estimate that the checks refer to. {doubt}"
        )
    effect = fit.mean_effect
    return (
        f"While treated, {subject.outcome} in {subject.who} averaged {figure(abs(effect))}"
        f"{share} {'lower' if effect < 0.0 else 'higher'} than our estimate without the "
        f"treatment{', in logarithms' * is_log}.{undone} {doubt}"
    )


def payoff(subject: Subject, returns: pd.DataFrame) -> str:
    """Say what was spent, and what each unit of it brought."""
    spent, ratio = returns["estimate"]["cost"], returns.loc["effect_per_cost"]
    name, outcome = subject.cost_name, subject.outcome
    outcome += ", with the logarithm undone" * bool(returns.attrs["log"])
    least, most = returns.loc["cost", ["lower", "upper"]]
    about = "an estimated " * bool(subject.baseline and least != most)
    bill = f"The {'extra ' * bool(subject.baseline)}{name} came to {about}{figure(spent)}."
    if spent < 0.0:
        bill = f"The {name} was {about}{figure(-spent)} lower than it would have been."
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
    said = f"{bill} Each unit of it {'had been worth' if spent < 0.0 else 'returned'} "
    said += f"an estimated {figure(ratio['estimate'])} in {outcome}"
    if np.isnan(lower):
        return f"{said}."
    said += f" (95% interval: {between(lower, upper)})."
    if lower > 0.0 and upper < 1.0:  # as for conversions, which are counted and not money
        each = returns.loc["cost_per_effect"]
        price = f"{figure(each['estimate'])} ({between(each['lower'], each['upper'])})"
        said += f" Put the other way, one more unit of {outcome} cost {price}."
    even = "that is more" if lower > 1.0 else "the return is less"
    even = "it is not clear whether that is more" if lower <= 1.0 <= upper else even
    return f"{said} If both are in the same money, {even} than it costs, before any other expense."


def _tally(subject: Subject, verdicts: Mapping[str, str | None]) -> str:
    """Say which checks found nothing, and which say nothing because they could not tell or run.

    A check that finds nothing is no support for an effect of zero.
    """
    passed = [CHECKS[name] for name, said in verdicts.items() if said == PASSED]
    mute = [CHECKS[name] for name, said in verdicts.items() if said is None]
    unrun = [CHECKS[name] for name in CHECKS if name not in verdicts and name != "carryover"]
    null = Finding.of(subject.fit).null
    checks = "checks" if len(passed) > 1 else "check"
    if any(verdicts.values()):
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
        parts.append(f"No verdict came from {joined(mute)}.")
    if not verdicts:
        parts.append("This report runs no check of the finding.")
    elif unrun:
        parts.append(f"Not checked in this report: {joined(unrun)}.")
    return subject.nouns.reword(" ".join(parts))


def _effects_table(subject: Subject, rows: pd.DataFrame) -> str:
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
        lines.append((names[str(key)], figure(row["estimate"]) + sign, span))
    return table(["Effect", "Estimate", "95% interval"], lines)


def opening(
    subject: Subject,
    rows: pd.DataFrame,
    returns: pd.DataFrame | None,
    verdicts: Mapping[str, str | None],
) -> Iterator[str]:
    """Yield what follows the answer, given the lift, the return and the checks that were tried."""
    scale = subject.fit.panel.scale.declared(subject.log)
    percent = rows["estimate"].get("percent", np.nan)
    against = list(filter(None, verdicts.values()))
    yield paragraph(_estimate(subject, percent, scale.is_log), "finding")
    if returns is not None:
        yield paragraph(payoff(subject, returns), "return")
    if against:
        yield bullets("What goes against it", against)
    yield paragraph(_tally(subject, verdicts), "tally")
    yield _effects_table(subject, rows)
    if not np.isnan(percent):
        yield from (paragraph(note, "reading") for note in scale.notes())

"""The statistics that describe one fit: in its summary, and in maketables and linearmodels."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.checks.leads import pretrend_test
from panel_trop.estimators.lambdas import LAMBDA_NAMES
from panel_trop.exceptions import PanelError
from panel_trop.fitting.fit import Fit
from panel_trop.inference.clusters import treatment_groups
from panel_trop.inference.method import noun
from panel_trop.presentation.formatting import (
    duality_gap,
    fixed,
    general,
    number,
)
from panel_trop.presentation.table import Summary, TableBlock

LEADS = 5

NAMES = {
    "outcome": "Outcome",
    "estimator": "Estimator",
    "N": "Observations",
    "n_units": "Units",
    "n_periods": "Periods",
    "n_treated": "Treated units",
    "n_controls": "Control units",
    "pre_mean": "Treated mean before",
    "within": "Compared within",
    "controls": "Controls",
    "weights": "Weights",
    "effect_weights": "Effects weighted by",
    "cluster": "Clustered by",
    "n_clusters": "Clusters",
    "pretrend": "Pre-trend p-value",
    "se_type": "Inference",
}


def n_observations(fit: Fit) -> int:
    """Count the cells that the estimate uses."""
    return int(fit.study.sample.untreated.sum() + fit.study.sample.targets.sum())


def earlier_mean(fit: Fit) -> float:
    """Return the treated units' mean outcome before their first treatment, weighted as they are."""
    sample = fit.study.sample
    early = np.arange(len(fit.panel.periods)) < fit.panel.adoption[sample.rows, None]
    cells = early & sample.untreated & sample.targets.any(axis=1, keepdims=True)
    weights = (cells * sample.unit_weights[:, None])[cells]
    return float(weights @ sample.outcome[cells] / weights.sum()) if weights.any() else np.nan


def settings(fit: Fit) -> dict[str, str]:
    """Return the estimator's own settings as text."""
    return {name: general(value, 4) for name, value in fit.estimator.settings.items()}


def pretrend(fit: Fit) -> float:
    """Return the p-value of the test of the leads, which refits; NaN if there is no such test."""
    if np.isnan(fit.covariance.df[0]):
        return np.nan
    try:
        return pretrend_test(fit, LEADS).pvalue
    except PanelError:
        return np.nan


def facts(fit: Fit) -> dict[str, Any]:
    """Return those of `NAMES` that need no refit, and the estimator's settings.

    An option that the fit does not use is None.
    """
    sample = fit.study.sample
    cluster = fit.variance.options.cluster
    return {
        "outcome": fit.panel.outcome_name,
        "estimator": fit.traits.title,
        "N": n_observations(fit),
        "n_units": len(sample.outcome),
        "n_periods": len(fit.panel.periods),
        "n_treated": len(sample.treated_units),
        "n_controls": len(sample.controls),
        "pre_mean": earlier_mean(fit),
        "within": fit.panel.within or None,
        "controls": "Yes" if fit.study.covariates or fit.study.baseline else "No",
        "weights": _column(fit.choices.weights),
        "effect_weights": _column(fit.choices.effect_weights),
        "cluster": _column(cluster),
        "n_clusters": None if cluster is None else treatment_groups(fit.study).total,
        **settings(fit),
        "se_type": fit.variance.kind,
    }


def _column(name: Hashable | None) -> str | None:
    """Return a column's name as text, so that a column called 2013 is not written as 2,013."""
    return None if name is None else str(name)


_CRITERIA = {None: "fixed", "loo": "leave-one-out", "placebo": "placebo"}


def _design(fit: Fit) -> dict[str, str]:
    """Return the summary's left column: the outcome, and the size of the sample."""
    panel = fit.panel
    sample = fit.study.sample
    used = int(sample.targets.sum())
    treated = int((panel.treatment == 1.0).sum())
    return {
        "Dep. Variable": panel.outcome_name,
        "Design": panel.design,
        "No. Observations": f"{n_observations(fit):,}",
        "Units": f"{len(sample.outcome):,}",
        "Periods": f"{len(panel.periods):,}",
        "Treated units": f"{len(sample.treated_units):,}",
        "Control units": f"{len(sample.controls):,}",
        "Treated cells": f"{used:,}" if used == treated else f"{used:,} of {treated:,}",
        **({"Compared within": ", ".join(map(str, panel.within))} if panel.within else {}),
    }


def _estimation(fit: Fit) -> dict[str, str]:
    """Return the summary's right column: the estimator, its tuning and its inference."""
    facts = {"Estimator": fit.traits.title, **settings(fit)}
    if fit.estimator.settings:
        facts["Tuning"] = _CRITERIA[fit.tuned.cv]
    facts["Inference"] = fit.variance.kind
    draws = fit.covariance.draws
    if len(draws):
        done = int((~np.isnan(draws)).sum())
        facts["Draws"] = f"{done:,}" if done == len(draws) else f"{done:,} of {len(draws):,}"
    if fit.estimate.gap:  # a closed form has none
        facts["Duality gap"] = duality_gap(fit.estimate.gap)
    return facts


def _inference_notes(fit: Fit) -> list[str]:
    """State the reference distribution, and what the standard error assumes."""
    options = fit.variance.options
    kind = fit.variance.kind
    df = fit.covariance.df[0]
    if np.isnan(df):
        return []
    what = noun(options)
    notes = []
    if options.cluster is not None:
        notes.append(
            f"Clustered by {options.cluster!r}: {treatment_groups(fit.study).total:,} clusters."
        )
    tuning = "chosen again in each replication" if options.retune else "held fixed"
    held = f" The tuned values are {tuning}." if fit.tuned.tried else ""
    notes.append(
        f"The ATT's interval uses t({round(df, 1):g}), and assumes that {what}s are "
        f"independent.{held}"
    )
    if kind == "placebo" and options.cov_type == "placebo":
        notes.append("The placebo assumes that treated and control units are equally noisy.")
    elif kind == "placebo":  # the default in a file of format 1
        notes.append("The placebo's draws are scaled up if the treated units are clearly noisier.")
    elif kind == "studentized":
        notes.append(
            "Each control's left-out error is scaled to the treated unit's noise before treatment."
        )
    return [*notes, "No interval allows for bias from selection that the model does not capture."]


def notes(fit: Fit) -> list[str]:
    """Return the sentences under the summary, but for the warnings."""
    lines = [*fit.tuned.notes, *fit.estimate.notes, *fit.panel.notes]
    obstacle = fit.panel.scale.obstacle(*fit.cells)
    if obstacle is None:
        lines += fit.panel.scale.notes()
    else:
        lines.append(f"There is no percentage or total: {obstacle}")
    if fit.traits.constant_effect:
        lines.append(
            "The joint method assumes one constant effect in every treated cell, and is biased "
            "if the effect varies."
        )
    if fit.study.covariates and not fit.traits.learnt_slopes:
        source = "a two-way fixed-effects regression on the untreated cells"
        if fit.traits.inner_covariates:
            source = "the fit itself"
        lines.append(f"The covariates' slopes come from {source}.")
    if fit.choices.weights is not None:
        lines.append(f"The fit and every average are weighted by {fit.choices.weights!r}.")
    if fit.choices.effect_weights is not None:
        lines.append(f"Cell effects are weighted by {fit.choices.effect_weights!r}.")
    return [*lines, *_inference_notes(fit)]


def _entry(name: str, value: str) -> list[str]:
    return [f"{name}:" if name else "", value]


def summarise(fit: Fit, tidy: pd.DataFrame) -> Summary:
    """Return the summary, given the table of coefficients."""
    pairs = itertools.zip_longest(
        _design(fit).items(), _estimation(fit).items(), fillvalue=("", "")
    )
    facts = [[*_entry(*left), *_entry(*right)] for left, right in pairs]
    rows = [["", "Parameter", "Std. Err.", "T-stat", "P-value", "Lower CI", "Upper CI"]]
    for name, values in zip(tidy.index, tidy.to_numpy(), strict=True):
        cells = [number(value) or "NaN" for value in values]
        cells[3] = "NaN" if np.isnan(values[3]) else fixed(values[3], 4)
        rows.append([str(name), *cells])
    blocks = TableBlock(facts, "lrlr"), TableBlock(rows, "lrrrrrr", header=True)
    return Summary(
        f"{fit.traits.name} Estimation Summary",
        blocks,
        tuple(notes(fit)),
        tuple(f"Warning: {notice}" for notice in fit.notices),
    )


# maketables asks only its first model for labels, so these hold every estimator's settings. It
# would read an underscore as markup.
STAT_LABELS = {key: name for key, name in NAMES.items() if key not in ("N", "se_type")} | {
    key: "{} ({})".format(*key.split("_")) for key in LAMBDA_NAMES
}
STAT_LABELS["effect_weights"] = "Weighted effects"


def default_stats(fit: Fit) -> list[str]:
    """Return the rows that maketables shows unless it is told otherwise."""
    own = facts(fit)
    keys = ("N", "estimator", "n_treated", "weights", "effect_weights", "n_clusters", "se_type")
    return [key for key in keys if own[key] is not None]


def table_stat(fit: Fit, key: str) -> Any:
    """Return a row of a maketables table; None where it has no meaning for this estimator."""
    if key == "pretrend":
        pvalue = pretrend(fit)
        return None if np.isnan(pvalue) else pvalue
    value = facts(fit).get(key)
    if key in ("weights", "effect_weights"):  # it would read the column's name as markup
        return "No" if value is None else "Yes"
    return ", ".join(map(str, value)) if isinstance(value, tuple) else value


def fixed_effects(fit: Fit) -> list[str]:
    """Name the effects that the estimator removes. Plain synthetic control has no unit effect."""
    unit, period = fit.panel.index
    time_effect = ":".join([*map(str, fit.panel.within), period])
    return [unit, time_effect] if fit.traits.unit_effects else [time_effect]


def to_linearmodels(fit: Fit, tidy: pd.DataFrame) -> Any:
    """Return what ``linearmodels.panel.compare`` reads, with NaN for R² and F."""
    from panel_trop.presentation.linearmodels_view import ComparableResults

    values = {
        "params": tidy["estimate"].rename("parameter"),
        "std_errors": tidy["std_error"],
        "tstats": tidy["tstat"],
        "pvalues": tidy["pvalue"],
        "nobs": n_observations(fit),
        "name": fit.traits.title,
        "_cov_type": fit.variance.kind.capitalize(),
        "model": SimpleNamespace(dependent=SimpleNamespace(vars=[fit.panel.outcome_name])),
        "included_effects": ["Entity", "Time"][-len(fixed_effects(fit)) :],
        "f_statistic": SimpleNamespace(stat=np.nan, pval=np.nan),
    }
    squares = ("rsquared", "rsquared_within", "rsquared_between", "rsquared_overall")
    return ComparableResults(values | dict.fromkeys(squares, np.nan))

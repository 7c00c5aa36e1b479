"""What the summary of one fit says."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from panel_trop.fitting.fit import Fit
from panel_trop.inference.clusters import treatment_groups
from panel_trop.inference.method import noun
from panel_trop.presentation.facts import n_observations, settings
from panel_trop.presentation.table import Block, Summary, number

_CRITERIA = {None: "fixed", "loo": "leave-one-out", "placebo": "placebo"}


def _design(fit: Fit) -> dict[str, str]:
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
    facts = {"Estimator": fit.traits.title, **settings(fit)}
    if fit.estimator.settings:
        facts["Tuning"] = _CRITERIA[fit.tuned.cv]
    facts["Cov. Estimator"] = fit.variance.kind
    draws = fit.covariance.draws
    if len(draws):
        done = int((~np.isnan(draws)).sum())
        facts["Draws"] = f"{done:,}" if done == len(draws) else f"{done:,} of {len(draws):,}"
    gap = fit.estimate.gap
    facts["Duality gap"] = "not certified" if gap == np.inf else f"{gap:.1e}" if gap else "0"
    return facts


def _inference_notes(fit: Fit) -> list[str]:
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
    tuning = "chosen again in each draw" if options.retune else "held fixed"
    held = f" The tuned values are {tuning}." if fit.tuned.tried else ""
    notes.append(
        f"Intervals use t({round(df, 1):g}), and assume that {what}s are independent.{held}"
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
        inside = fit.traits.inner_covariates
        lines.append(f"Covariates are {'estimated simultaneously' if inside else 'residualized'}.")
    if fit.choices.weights is not None:
        lines.append(f"The fit and every average are weighted by {fit.choices.weights!r}.")
    if fit.choices.effect_weights is not None:
        lines.append(f"Cell effects are weighted by {fit.choices.effect_weights!r}.")
    return [*lines, *_inference_notes(fit)]


def summarise(fit: Fit, tidy: pd.DataFrame) -> Summary:
    """Return the summary, given the table of coefficients."""
    pairs = itertools.zip_longest(
        _design(fit).items(), _estimation(fit).items(), fillvalue=("", "")
    )
    facts = [[a + ":" * bool(a), b, c + ":" * bool(c), d] for (a, b), (c, d) in pairs]
    rows = [["", "Parameter", "Std. Err.", "T-stat", "P-value", "Lower CI", "Upper CI"]]
    for name, values in zip(tidy.index, tidy.to_numpy(), strict=True):
        cells = [number(value) or "NaN" for value in values]
        cells[3] = "NaN" if np.isnan(values[3]) else f"{values[3]:.4f}"
        rows.append([str(name), *cells])
    blocks = Block(facts, "lrlr"), Block(rows, "lrrrrrr", header=True)
    return Summary(
        f"{fit.traits.name} Estimation Summary",
        blocks,
        tuple(notes(fit)),
        tuple(f"Warning: {notice}" for notice in fit.notices),
    )

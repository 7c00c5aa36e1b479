"""Reads the inference of a file in format 1.

That format holds plain placebo draws, which its readers are to rescale in one of two ways. Both are
here, so that a saved result keeps its intervals. No new fit uses either.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from panel_trop.aliases import Floats
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.clusters import treatment_groups, units_of
from panel_trop.inference.draws import Draws, deviations, relative_to
from panel_trop.inference.method import Estimand
from panel_trop.inference.placebo import PlainPlacebo, strata_factors
from panel_trop.inference.prediction_errors import history
from panel_trop.storage.archive import Document


@dataclass(frozen=True)
class ScaledPlacebo(PlainPlacebo):
    """A statistic's draws are scaled up if its units are clearly noisier than the controls.

    `noise` has each unit's variance over the controls', and then its degrees of freedom.
    """

    noise: Floats = field(default_factory=lambda: np.empty((2, 0)), compare=False)

    def deviations(self, draws: Draws, estimand: Estimand) -> tuple[Floats, Floats]:
        squares = estimand.averages.loadings(np.nonzero(estimand.sample.targets)[0]).power(2)
        ratios, each_df = self.noise[:, : squares.shape[1]]
        known = (each_df > 0.0).astype(float)
        mass = squares @ known
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = squares @ (ratios * known) / mass
            df = mass**2 / (squares.power(2) @ (known / np.maximum(each_df, 1e-9)))
            clear = ratio > np.maximum(special.chdtri(df, 0.05) / df, 1.25**2)
        values = deviations(self.kind, estimand.averages.of(draws.effects, draws.counts))
        values *= np.sqrt(np.where(clear, ratio, 1.0))
        values *= strata_factors(estimand.sizes, estimand.study)
        return relative_to(values, estimand.reference), estimand.sizes.n_placebos - 1.0


def _net_outcome(sample: Sample, sizes: Floats, slopes: Floats) -> Floats:
    outcome = sample.outcome / sizes[:, None]
    outcome -= np.tensordot(np.nan_to_num(slopes), sample.covariates, 1)
    if sample.strata is None:
        return outcome
    n = np.bincount(sample.strata)[sample.strata, None]
    return sample.net_of_strata(outcome) * np.sqrt(n / np.maximum(n - 1.0, 1.0))


def _unit_noise(study: Study, outcome: Floats) -> Floats:
    """Return `ScaledPlacebo.noise`, from changes net of the controls' and of the unit's drift."""
    controls = study.sample.controls
    if study.sample.strata is not None:
        controls = units_of(study, treatment_groups(study).controls)
    changes = np.diff(np.where(study.sample.untreated, outcome, np.nan), axis=1)
    seen = ~np.isnan(changes)
    seen &= seen[controls].sum(axis=0) > 1
    n = np.maximum(seen[controls].sum(axis=0), 2)
    changes = np.where(seen, changes, 0.0)
    changes = seen * (changes - changes[controls].sum(axis=0) / n)
    cells = seen.sum(axis=1)
    squares = seen * (changes - (changes.sum(axis=1) / np.maximum(cells, 1))[:, None]) ** 2
    expected = seen @ (squares[controls].sum(axis=0) / n * (n + 1) / (n - 1))
    known = (expected > 0.0) & (cells > 1)
    ratios = squares.sum(axis=1) / np.where(known, expected, 1.0)
    return np.array([ratios, np.where(known, 2.0 * (cells - 1) / 3.0, 0.0)])


def _scales(sample: Sample, outcome: Floats, start: int) -> Floats:
    changes = np.diff(np.where(history(sample), outcome, np.nan)[:, :start], axis=1)
    changes = changes[:, (~np.isnan(changes)).sum(axis=0) > 1]
    if not changes.size:
        return np.ones(len(changes))
    n = (~np.isnan(changes)).sum(axis=1)
    squares = np.nansum((changes - np.nanmedian(changes, axis=0)) ** 2, axis=1)
    means = squares[n > 0] / n[n > 0]
    scales: Floats = ((squares / (np.median(means) or means.mean() or 1.0) + 3) / (n + 3)) ** 0.375
    return scales


def _studentized(placebo: Document, sample: Sample, outcome: Floats) -> Document:
    """Return placebo draws, each multiplied by the treated unit's noise over its placebo's."""
    units = sample.treated_units
    starts = sample.treated[units].argmax(axis=1)
    ratios = np.ones(placebo["stand_ins"].shape)
    for start in np.unique(starts):
        scales = _scales(sample, outcome, start)
        cohort = starts == start
        ratios[:, cohort] = scales[units[cohort]] / scales[placebo["stand_ins"][:, cohort]]
    effects = placebo["effects"] * np.repeat(ratios, sample.targets[units].sum(axis=1), axis=1)
    return placebo | {"kind": "studentized", "effects": effects}


def upgraded(result: Document, study: Study, sizes: Floats) -> Document:
    """Return the entry ``inference`` of a result, as format 2 has it."""
    old = result["inference"]
    kind = old["cov_type"]
    sample = study.sample
    outcome = _net_outcome(sample, sizes, result["estimate"]["coefficients"])
    draws = {entry["kind"]: entry for entry in old["draws"]}
    if "composed" in draws:
        draws["placebo"] = draws.pop("composed") | {"kind": "placebo"}
    if old["left_out"]:
        shocks = old["left_out"]["surprises"][sample.treated_units]
        n_placebos = old["left_out"]["cell_controls"]
        more = {"n_placebos": n_placebos, "shocks": shocks, "misfit": shocks[:, :0]}
        draws["studentized"] = old["left_out"]["draws"] | more
    elif old["small_groups"] == "studentized" and not old["one_pass"] and "placebo" in draws:
        draws["studentized"] = _studentized(draws["placebo"], sample, outcome)
    plain = kind == "placebo" or (old["small_groups"] == "placebo" and "placebo" in draws)
    scaled = plain and result["options"]["cov_type"] != "placebo"
    runs = old["plan"] or not old["warnings"]
    error = float(np.sqrt(result["covariance"]["matrix"][0, 0]))
    return {
        "cov_type": kind,
        "obstacle": None if runs else old["warnings"][0]["message"],
        "small_groups": "placebo" if plain else "studentized",
        "draws": list(draws.values()),
        "slopes": old["slopes"],
        "placebo_noise": _unit_noise(study, outcome) if scaled else None,
        "reported": (error, float(result["covariance"]["df"][0])) if error > 0.0 else None,
    }

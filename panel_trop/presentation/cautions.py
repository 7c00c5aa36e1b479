"""What a fit's warnings mean, in words for a reader who will never call the package."""

from __future__ import annotations

import numpy as np

from panel_trop import exceptions as kinds
from panel_trop.fit import Fit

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

"""Would the effect show up at a false, earlier date?"""

from __future__ import annotations

from dataclasses import replace

from panel_trop import pipeline
from panel_trop.data.spells import backdated
from panel_trop.fit import Fit
from panel_trop.options import check_integer


def backdate(fit: Fit, periods: int) -> Fit:
    """See `Result.backdate`."""
    periods = check_integer("periods", periods, 1)

    def run() -> Fit:
        panel, choices = backdated(fit.panel, periods, fit.choices.anticipation), fit.choices
        estimator = fit.estimator.fixed()
        choices = replace(choices, anticipation=0, carryover=0)
        return pipeline.run(
            panel, pipeline.Request(estimator, choices, fit.uncertainty.options, fit.run)
        )

    return fit.remember(("backdate", periods), run)

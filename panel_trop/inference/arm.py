"""The inference of one arm, which is read from the draws of the whole fit."""

from __future__ import annotations

from dataclasses import replace

from panel_trop.estimators.sample import Mask
from panel_trop.estimators.study import Study
from panel_trop.exceptions import PanelTropWarning
from panel_trop.inference.averages import Averages
from panel_trop.inference.intervals import Spread
from panel_trop.inference.rules import decide
from panel_trop.inference.uncertainty import Subject, Uncertainty
from panel_trop.parallel import Runner


class ArmUncertainty(Uncertainty):
    """Every interval is the `whole` fit's, so that one number never has two.

    `cells` flags the arm's among the whole fit's targets. Only the rank tests draw for themselves,
    because they give out this arm's paths alone.
    """

    def __init__(self, whole: Uncertainty, study: Study, cells: Mask, kind: str) -> None:
        procedure, options = whole.main.procedure, whole.options
        own = decide(study, replace(options, cov_type=kind), procedure.estimator.traits)
        verdict = replace(own, notices=(), one_pass=whole.verdict.one_pass)
        super().__init__(study, procedure, options, verdict)
        self.whole, self.cells = whole, cells

    def spread(
        self,
        averages: Averages,
        runner: Runner,
        subject: Subject | None = None,
        as_asked: bool = False,
        reference: int | None = None,
    ) -> tuple[Spread, list[PanelTropWarning]]:
        if subject is None:
            averages = averages.among(self.cells)
        else:
            subject = Subject(subject.procedure, (self.cells.tobytes(), subject.key))
        return self.whole.spread(averages, runner, subject, False, reference)

"""Which ``cov_type`` a design gets, and each statistic of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from panel_trop.estimators.base import Traits
from panel_trop.estimators.study import Study
from panel_trop.exceptions import InferenceWarning, PanelTropWarning, counted
from panel_trop.inference.averages import by_arm, overall
from panel_trop.inference.bootstrap import Bootstrap, Jackknife
from panel_trop.inference.groups import ENOUGH, treatment_groups
from panel_trop.inference.method import Method, noun
from panel_trop.inference.placebo import Placebo
from panel_trop.inference.sample_size import SampleSizes, sample_sizes
from panel_trop.inference.studentized import Studentized
from panel_trop.options import PLACEBOS, InferenceOptions

METHODS: dict[str, type[Method]] = {
    "bootstrap": Bootstrap,
    "jackknife": Jackknife,
    "placebo": Placebo,
    "studentized": Studentized,
}


@dataclass(frozen=True)
class Choice:
    """A fit's ``cov_type``, and the `obstacle` if it cannot run.

    `small_groups` is the one for statistics that rest on too few treated clusters to resample.
    """

    kind: str
    obstacle: str | None = None
    small_groups: str = "studentized"

    @property
    def runs(self) -> bool:
        """Whether there is a standard error."""
        return self.kind != "none" and self.obstacle is None


def _automatic(study: Study, traits: Traits) -> str:
    """The bootstrap from five treated clusters on, and otherwise the studentized placebo."""
    groups = treatment_groups(study)
    many_controls = len(groups.controls) >= ENOUGH
    # Effects in proportion to size differ widely, which the bootstrap would count as noise.
    if traits.relative and (many_controls or study.sample.strata is None):
        return "studentized"
    if len(groups.treated) >= max(ENOUGH, len(groups.controls)):
        return "bootstrap"
    few = sample_sizes(study, study.sample, overall(study.shares)).few_treated[0]
    if study.sample.arms is not None and many_controls:  # one kind gives the arms' covariance
        few |= sample_sizes(study, study.sample, by_arm(study)).few_treated.any()
    return "studentized" if few else "bootstrap"


def choose(study: Study, options: InferenceOptions, traits: Traits) -> Choice:
    """Apply the rule for ``"auto"``, and check that the method can run."""
    kind = _automatic(study, traits) if options.cov_type == "auto" else options.cov_type
    if kind == "none":
        return Choice(kind)
    small_groups = "placebo" if kind == "placebo" else "studentized"
    return Choice(kind, METHODS[kind].obstacle(study, options), small_groups)


def kinds_for(
    sizes: SampleSizes, choice: Choice, options: InferenceOptions, as_asked: bool
) -> tuple[NDArray[np.str_], list[PanelTropWarning]]:
    """Return the ``cov_type`` of each statistic, and the reasons where it has none.

    With `as_asked`, even one on too few treated clusters to resample keeps the fit's own.
    """
    kinds = np.full(len(sizes.n_treated), choice.kind if choice.runs else "none", "U11")
    kinds[sizes.n_treated == 0] = "none"
    small = sizes.few_treated & (kinds != "none") & (choice.kind not in PLACEBOS and not as_asked)
    kinds[small] = choice.small_groups
    unsupported = small & (sizes.n_placebos < ENOUGH)
    alone = sizes.one_control | (np.isin(kinds, PLACEBOS) & (sizes.n_placebos < 2))
    alone &= (kinds != "none") & ~unsupported
    kinds[unsupported | alone] = "none"
    what = noun(options)
    most = int(sizes.n_placebos[unsupported].max(initial=0.0))
    reasons = {
        f"with too few treated {what}s for the {choice.kind}, because the placebo would have only "
        f"{counted(most, f'untreated {what}')}": unsupported,
        f"compared with one control {what} only": alone,
    }
    return kinds, [
        InferenceWarning(
            f"The standard error is NaN for {counted(int(which.sum()), 'group')}, {why}."
        )
        for why, which in reasons.items()
        if which.any()
    ]

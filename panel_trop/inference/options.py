"""The options of inference."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from panel_trop.exceptions import PanelError
from panel_trop.runtime.arguments import check_choice, check_integer

PLACEBOS = ("placebo", "studentized")  # the cov_types whose draws treat controls


@dataclass(frozen=True)
class InferenceOptions:
    """How standard errors are computed."""

    cov_type: str = "auto"
    reps: int = 200
    cluster: Hashable | None = None
    retune: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        kinds = ("auto", "bootstrap", "placebo", "studentized", "jackknife", "none")
        check_choice("cov_type", self.cov_type, kinds)
        check_integer("reps", self.reps, 0 if self.cov_type == "none" else 2)
        check_integer("seed", self.seed, 0)
        if self.retune not in (True, False):
            raise PanelError(f"retune must be True or False, not {self.retune!r}.")

    @property
    def n_draws(self) -> int:
        """`reps`, or the default where a fit with no inference set it to zero."""
        return self.reps or InferenceOptions.reps

"""Each row is fitted once for all the tests of it."""

import gc
import itertools
from dataclasses import replace

import pytest

from panel_trop.checks import placebo_paths
from panel_trop.estimators.adaptive import unit_weights
from panel_trop.presentation import sections
from panel_trop.solver.batch import EXACT
from tests.crossing import panels
from tests.crossing.calls import Case
from tests.crossing.options import ROWS

WHOLE = {row["turn"]: n for n, row in enumerate(ROWS) if row["estimator"] == "sc"}.values()


def hasten(patch, row):
    """Nothing that is asserted here depends on how long these run."""
    patch.setattr("panel_trop.inference.slopes._ASSIGNMENTS", 8)
    patch.setattr("panel_trop.estimators.adaptive.time_model._STEPS", 2)
    patch.setattr("panel_trop.inference.intervals._SIMULATIONS", 2000)
    patch.setattr("panel_trop.estimators.adaptive.block._FOLDS", 2)
    patch.setattr("panel_trop.estimators.learnt._ROUNDS", 1)
    if row["covariate_method"] == "simultaneous":
        # Rounding can end such a solve a sweep sooner, and fits are compared to 1e-6, which is
        # finer than the solver's usual tolerance.
        patch.setattr("panel_trop.estimators.trop.EXACT", replace(EXACT, change=1e-7))
    # With these, adaptive weights are fitted many times over, so they get fewer candidates.
    if row["covariate_method"] in ("learnt", "auto") or row["cluster"] or row["retune"]:
        every = unit_weights.families
        patch.setattr(unit_weights, "families", lambda *given: itertools.islice(every(*given), 3))


@pytest.fixture(
    scope="session", params=range(len(ROWS)), ids=lambda n: f"{n}-{ROWS[n]['estimator']}"
)
def fitted(request):
    gc.freeze()  # or its passes over all the imported libraries would take seconds in all
    with pytest.MonkeyPatch.context() as patch:
        hasten(patch, ROWS[request.param])
        return Case(panels.Truth(ROWS[request.param], seed=request.param))


@pytest.fixture
def case(fitted, monkeypatch):
    """The row's fit. To save time, only one report in each turn has figures and three rivals."""
    print(fitted.row)  # shown beside a failure
    hasten(monkeypatch, fitted.row)
    number = fitted.truth.seed
    rivals = ("adaptive", "sdid", "did") if number in WHOLE else ("did",)
    monkeypatch.setattr("panel_trop.presentation.robustness._OTHER_ESTIMATORS", rivals)
    if number not in WHOLE:
        monkeypatch.setattr(sections.Sections, "_plot", lambda *_: "")
        monkeypatch.setattr(placebo_paths, "RANKED", 2)  # each one-step error costs a fit
    return fitted

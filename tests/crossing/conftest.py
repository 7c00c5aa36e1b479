"""Each row is fitted once for all the tests of it."""

import gc

import pytest

from panel_trop.checks import gaps
from panel_trop.presentation import sections
from tests.crossing import panels
from tests.crossing.calls import Case
from tests.crossing.options import ROWS

WHOLE = [row["estimator"] for row in ROWS].index("sc")


def hasten(patch):
    """Nothing that is asserted here depends on how long these two run."""
    patch.setattr("panel_trop.estimators.adaptive.time_model._STEPS", 2)
    patch.setattr("panel_trop.inference.intervals._SIMULATIONS", 2000)


@pytest.fixture(
    scope="session", params=range(len(ROWS)), ids=lambda n: f"{n}-{ROWS[n]['estimator']}"
)
def fitted(request):
    with pytest.MonkeyPatch.context() as patch:
        hasten(patch)
        return Case(panels.Truth(ROWS[request.param], seed=request.param))


@pytest.fixture
def case(fitted, monkeypatch):
    """The row's fit. To save time, few reports have rivals, and one has figures."""
    print(fitted.row)  # shown beside a failure
    hasten(monkeypatch)
    number = fitted.truth.seed
    rivals = ("adaptive", "sdid", "did") if number == WHOLE else ("did",) * (number % 4 == 0)
    monkeypatch.setattr(sections, "_RIVALS", rivals)
    if number != WHOLE:
        monkeypatch.setattr(sections.Sections, "_plot", lambda *_: "")
        monkeypatch.setattr(gaps, "RANKED", 2)  # one-step gaps in each placebo, a fit for each
    gc.disable()  # its passes over all the imported libraries would take seconds in all
    yield fitted
    gc.enable()

"""The rows of local TROP, tuned as only larger panels would be."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from panel_trop.tuning import tunable
from tests.crossing import options, panels
from tests.crossing.calls import Case
from tests.crossing.conftest import hasten
from tests.helpers import packed_solves

LOCAL = [n for n, row in enumerate(options.ROWS) if row["estimator"] == "trop"]
SEARCH = {"lambda_time": [0.2, 0.8], "lambda_unit": 0.0, "lambda_nn": [0.3]}


@pytest.mark.parametrize("number", LOCAL)
def test_packed_scores_are_those_of_single_solves(number, monkeypatch):
    row = options.ROWS[number] | {"retune": False, "strata": None, "tuning": "loo"}
    print(row)  # shown beside a failure
    hasten(monkeypatch, row)
    monkeypatch.setitem(options.TUNINGS, "loo", SEARCH)
    truth, tune, found = panels.Truth(row, seed=number), tunable.tune, []
    monkeypatch.setattr(tunable, "tune", lambda *given: found.append(tune(*given)) or found[-1])

    def best_scores():
        found.clear()
        Case(truth)
        return [np.nanmin([c[3] for c in tuned.tried]) for tuned in found if tuned.tried]

    singly = best_scores()
    for module in ("estimators.trop", "tuning.search"):
        monkeypatch.setattr(f"panel_trop.{module}.LARGE", 0)
    with packed_solves() as finished:
        packed = best_scores()
    assert sum(finished) and singly
    assert_allclose(packed, singly, rtol=0.01)

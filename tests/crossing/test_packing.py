"""The rows of local TROP, with the packed solver that only larger panels would get."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from panel_trop.solver.batch import PLACEBO
from tests.crossing import panels
from tests.crossing.calls import Case
from tests.crossing.conftest import hasten
from tests.crossing.options import ROWS
from tests.helpers import packed_solves

LOCAL = [n for n, row in enumerate(ROWS) if row["estimator"] in ("trop", "composed")]
# Other values of these keep a row from the packed solver, or from having placebos.
PACKABLE = {"retune": False, "relative": False, "strata": None, "cluster": None, "controls": 8}
PACKABLE |= {"covariate_method": "residualize", "tuning": "fixed"}


@pytest.mark.parametrize("number", LOCAL)
def test_packed_placebos_are_those_fitted_one_by_one(number, monkeypatch):
    row = ROWS[number] | PACKABLE
    row |= {"cov_type": "placebo"} if row["estimator"] == "trop" else {}
    print(row)  # shown beside a failure
    hasten(monkeypatch, row)
    truth = panels.Truth(row, seed=number)
    apart = Case(truth)
    monkeypatch.setattr("panel_trop.estimators.trop.LARGE", 0)
    with packed_solves() as finished:
        together = Case(truth)
    assert sum(finished)
    assert np.isfinite(apart["draws"]).any()
    assert_allclose(together["draws"], apart["draws"], 0, 10 * PLACEBO.change * truth.noise)
    assert list(map(type, together.warnings)) == list(map(type, apart.warnings))

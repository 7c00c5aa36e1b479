"""One specification of an estimator means the same wherever it is given."""

import numpy as np
import pytest

import panel_trop as pt
from tests.helpers import FORMULA, generate

SPECIFICATION = {"estimator": "DID", "base_period": "last"}


def test_a_set_of_fits_reads_it():
    data = generate(starts=(7, 7))
    fits = pt.fit_many(FORMULA, data, {"Last": SPECIFICATION}, cov_type="none")
    expected = pt.did(FORMULA, data, base_period="last", cov_type="none").att
    assert fits["y", "", None, "Last"].att == expected


def test_a_backtest_reads_it():
    def by_hand(frame):
        return pt.did(FORMULA, frame, base_period="last", cov_type="none")

    estimators = {"given": SPECIFICATION, "by hand": by_hand}
    errors = pt.backtest(FORMULA, generate(starts=(7,)), reps=3, estimators=estimators).errors
    np.testing.assert_allclose(errors["given"], errors["by hand"], atol=1e-10)


def test_a_plan_reads_it():
    data = generate(t=30, starts=())
    plan = {"units": ["u00", "u01"], "n_post": 3, "reps": 10}
    given = pt.power("y ~ 1 | unit + time", data, estimator=SPECIFICATION, **plan)
    spelt = pt.power("y ~ 1 | unit + time", data, estimator="did", base_period="last", **plan)
    assert given.summary.equals(spelt.summary)
    assert "DID (last period)" in repr(given)


@pytest.mark.parametrize("call", [pt.fit_many, pt.backtest])
@pytest.mark.parametrize("given", ["sdd", {"estimator": "sdd"}])
def test_a_misspelt_name_gets_the_nearest(call, given):
    with pytest.raises(pt.PanelError, match=r"'sdd' is not known\. Did you mean 'sdid'"):
        call(FORMULA, generate(starts=(7,)), estimators={"mine": given})

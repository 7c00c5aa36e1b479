"""The studentized placebo where a unit's history says little about its noise."""

import numpy as np
import pytest

import panel_trop as pt
from tests.helpers import FORMULA, SMOKING, generate


@pytest.mark.parametrize("estimator", [pt.sc, pt.difp])
def test_donors_that_fit_a_history_exactly_leave_the_error_of_ordinary_size(estimator):
    data = pt.datasets.load_prop99().query("state != 'California' and 1979 <= year <= 1988")
    chosen = data["state"].isin(["Ohio", "Texas", "Georgia"])
    data = data.assign(treated=chosen & (data["year"] >= 1985))
    default = estimator(SMOKING, data).std_errors.iloc[0]
    plain = estimator(SMOKING, data, cov_type="placebo", reps=50).std_errors.iloc[0]
    assert plain / 4 < default < 2 * plain


@pytest.mark.filterwarnings("ignore::panel_trop.InferenceWarning")
def test_a_noisy_unit_that_is_seen_in_alternate_periods_keeps_its_noise():
    data = generate(n=20, t=44, starts=(40,), factors=0)
    own = data["unit"] == "u00"
    data.loc[own, "y"] += 3 * np.tile([1, 1, -1, -1], 11)
    sparse = data[~(own & (data["time"] % 2 == 1) & (data["treated"] == 0))]
    errors = [pt.did(FORMULA, rows).std_errors.iloc[0] for rows in (data, sparse)]
    assert errors[0] < errors[1] < 2 * errors[0]

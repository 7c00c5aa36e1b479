"""Checks whose usual comparison does not hold: small strata, and synthetic control's level."""

import numpy as np
import pytest

import panel_trop as pt
from tests.helpers import FORMULA, long


def in_strata(strata, treated_units):
    rng = np.random.default_rng(4)
    strata = np.array(strata)[:, None]
    on = np.outer(np.isin(np.arange(len(strata)), treated_units), np.arange(10) >= 7)
    y = rng.normal(size=on.shape) * np.where(strata == 0, 8, 1) + 500 * on
    return long(y=y, treated=on, g=np.broadcast_to(strata, on.shape)), y


@pytest.mark.parametrize("statistic", ["average", "rmspe_ratio"])
def test_a_small_stratum_is_ranked_among_its_own_controls(statistic):
    data, y = in_strata([0] * 4 + [1] * 25, [0])
    result = pt.did(FORMULA, data, within="g")
    with pytest.warns(pt.InferenceWarning, match="3 placebos from its own strata"):
        test = result.placebo_test(statistic)
    assert test.pvalue == test.smallest_pvalue == 1 / 4
    changes = y[1:4, 7:].mean(axis=1) - y[1:4, :7].mean(axis=1)
    by_hand = changes - (changes.sum() - changes) / 2
    assert np.sort(test.table["estimate"]) == pytest.approx(np.sort(by_hand))


def test_a_set_of_placebo_units_counts_once():
    data, _ = in_strata([0] * 6 + [1] * 6, [0, 6])
    assert pt.did(FORMULA, data, within="g").placebo_test().pvalue == 1 / (1 + 5 * 5)


def test_a_stratum_with_one_control_has_no_rank_test():
    data, _ = in_strata([0] * 2 + [1] * 25, [0])
    result = pt.did(FORMULA, data, within="g", cov_type="none")
    with pytest.warns(pt.InferenceWarning, match="p-value is NaN"):
        assert np.isnan(result.placebo_test().pvalue)
    assert "The placebos give no p-value" in result.report(sections=["placebo"])


@pytest.mark.filterwarnings("ignore::panel_trop.InferenceWarning")
@pytest.mark.parametrize("starts", [[14], [14] * 6, [11] * 3 + [15] * 3])
@pytest.mark.parametrize(("level", "drift"), [(-6.0, 0.5), (9.0, 0.2), (0.5, -0.1), (4.0, 0.0)])
def test_synthetic_controls_bounds_allow_for_its_gap_and_for_the_drift(starts, level, drift):
    rng = np.random.default_rng(0)
    on = np.arange(18) >= np.r_[starts, [18] * 12][:, None]
    controls = rng.normal(0, 0.3, (len(on), 1))
    y = np.where(on.any(axis=1, keepdims=True), level + drift * np.arange(18), controls)
    data = long(y=y + rng.normal(0, 0.003, on.shape), treated=on)
    result = pt.sc(FORMULA, data, reps=20)
    bounds = result.bias_bounds(1)
    assert bounds.loc[1, "lower"] < 0 < bounds.loc[1, "upper"]
    # From the middle of a history to the middle of the rest there are nine periods.
    gap = result.att - 9 * drift
    assert abs(bounds.attrs["backdated"]) == pytest.approx(abs(gap) + 9 * abs(drift), abs=0.03)

"""The placebo that is scaled to each treated unit's own noise."""

import numpy as np
import pytest

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, generate, long, wide


def scales(y, first):
    changes = np.diff(y[:, :first])
    v = ((changes - np.median(changes, axis=0)) ** 2).mean(axis=1)
    return (((first - 1) * v + 3 * np.median(v)) / (first + 2)) ** 0.375


@pytest.mark.parametrize("name", ["trop", "did", "sc", "difp", "sdid", "adaptive"])
def test_each_draw_is_a_placebo_times_a_ratio_of_noise(name):
    data, options = generate(n=9, starts=(7,)), FIXED if name == "trop" else {}
    fit, s = getattr(pt, name), scales(wide(data, "y"), 7)
    controls, later = data[data["unit"] != "u00"], data["time"] >= 2007
    plain = [
        fit(FORMULA, controls.assign(treated=later & (data["unit"] == unit)), **options, reps=2).att
        for unit in controls["unit"].unique()
    ]
    result, expected = fit(FORMULA, data, cov_type="studentized", **options), s[0] / s[1:] * plain
    np.testing.assert_allclose(np.sort(result.draws), np.sort(expected), atol=2e-4)
    assert result.std_errors.iloc[0] == pytest.approx(np.sqrt(np.mean(expected**2)), rel=1e-3)
    assert result.cov_type == "studentized" and "t(7)" in str(result.summary)
    assert set(result.event_study(2).attrs["cov_type"]) == {"studentized"}
    np.testing.assert_allclose(
        np.sort(result.placebo_test().distribution), np.sort(plain), atol=2e-4
    )


def uneven(own, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(30, 30)) * np.r_[own, np.geomspace(0.3, 3, 30 - len(own))][:, None]
    return long(
        y=y, treated=np.arange(30) >= np.r_[[20, 25][: len(own)], [30] * (30 - len(own))][:, None]
    )


def test_each_unit_of_a_staggered_design_gets_its_own_scale():
    quiet, loud = pt.did(FORMULA, uneven([0.3, 3]), cov_type="studentized").effects("unit")[
        "std_error"
    ]
    assert 2.5 < loud / quiet < 10


def test_the_summary_suggests_it_for_a_quiet_unit_only():
    said = ["studentized" in str(pt.did(FORMULA, uneven([own])).summary) for own in (0.3, 1.5)]
    assert said == [True, False]


@pytest.mark.parametrize("first", [1, 7])
def test_with_no_noise_before_treatment_it_is_the_plain_placebo(first):
    data = generate(starts=(first,))
    data["y"] *= data["time"] >= 2000 + first
    plain, scaled = (pt.did(FORMULA, data, cov_type=c).draws for c in ("placebo", "studentized"))
    np.testing.assert_allclose(scaled, plain)

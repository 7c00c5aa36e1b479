"""Each check equals what a user would get by changing the frame and fitting again."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, SMOKING, WITH_X, generate, public, wide

pytestmark = pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")
FITS = {
    "trop": partial(pt.trop, **FIXED),
    "pooled": partial(pt.trop, method="pooled", **FIXED),
    **{name: getattr(pt, name) for name in ("did", "sc", "sdid", "adaptive")},
}
each_fit = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
each_design = pytest.mark.parametrize("starts", [(9, 9), (8, 9, 10)], ids=["block", "staggered"])


def panel(starts, **options):
    data = generate(**{"n": 10, "t": 12, "starts": starts} | options)
    first = data["time"].where(data["treated"] == 1).groupby(data["unit"]).transform("min")
    return data.assign(since=data["time"] - first)


def att(fit, data, formula=FORMULA, **options):
    return fit(formula, data, cov_type="none", **options).att


@each_fit
@each_design
def test_leave_one_out(fit, starts):
    data = panel(starts)
    result = fit(WITH_X, data, cov_type="none")
    table = result.leave_one_out()
    expected = [att(fit, data[data["unit"] != unit], WITH_X) for unit in table.index]
    np.testing.assert_allclose(table["estimate"], expected, atol=1e-6)
    np.testing.assert_allclose(table["change"], table["estimate"] - result.att)
    assert len(table) == 10 - len(starts) and table["change"].abs().is_monotonic_decreasing


@each_fit
def test_leave_one_out_tries_the_fifty_of_most_influence(fit):
    data = generate(n=90, factors=0, noise=0.05)
    shocked = fit(FORMULA, data, cov_type="none").donors().unit.pipe(lambda w: w[w > 1e-3]).idxmin()
    data["y"] += 3 * ((data["unit"] == shocked) & (data["time"] >= 2007))
    table = fit(FORMULA, data, cov_type="none").leave_one_out()
    assert len(table) == 50 and shocked in table.index


@each_fit
@each_design
def test_backdate_and_the_bounds_that_rest_on_it(fit, starts):
    data = panel(starts)
    result = fit(FORMULA, data, reps=12)
    bounds = result.bias_bounds([0, 1, 2])
    periods = bounds.attrs["periods"]
    moved = data[data["treated"] == 0].assign(treated=lambda d: d["since"] >= -periods)
    earlier, expected = result.backdate(periods), fit(FORMULA, moved, reps=12)
    pd.testing.assert_frame_equal(earlier.tidy(), expected.tidy(), atol=1e-6)
    assert earlier.effects().index.tolist() == list(range(periods)) == [0, 1, 2]
    if len(set(starts)) == 1 and fit is not pt.sc:  # whose gap in levels is not scaled
        unscaled = bounds.attrs["backdated"] / bounds.attrs["scale"]
        assert unscaled == pytest.approx(expected.att, abs=1e-5)
    np.testing.assert_allclose(bounds.iloc[0], result.conf_int().iloc[0])
    assert bounds["upper"].is_monotonic_increasing and bounds["lower"].is_monotonic_decreasing


def test_backdate_keeps_the_tuned_lambdas(smoking):
    assert smoking.backdate(5).lambdas == smoking.lambdas and smoking.backdate(5).tuning.empty


def test_bounds_from_joint_draws_by_hand():
    data = panel((6,), t=14, effect=6)
    y, result = wide(data, "y"), pt.did(FORMULA, data, cov_type="placebo")
    changes = np.c_[y[:, 6:].mean(1) - y[:, :6].mean(1), y[:, 3:6].mean(1) - y[:, :3].mean(1)]
    own, drawn = changes[0] - changes[1:].mean(0), (changes[1:] - changes[1:].mean(0)) * 9 / 8
    mixes = np.array([[1, 1], [-7 / 3, 7 / 3]])  # the means lie 7 periods apart, and 3
    half = stats.t(8).ppf(0.975) * np.sqrt(((drawn @ mixes) ** 2).mean(0))
    bounds = result.bias_bounds(1)
    np.testing.assert_allclose(bounds.iloc[0], [min(own @ mixes - half), max(own @ mixes + half)])
    assert result.bias_bounds(bounds.attrs["breakdown"]).iloc[0, 0] == pytest.approx(0, abs=1e-6)


@each_fit
@each_design
def test_anticipation(fit, starts):
    data = panel(starts)
    early = data["since"].between(-2, -1)
    result = fit(FORMULA, data.assign(y=data["y"] + 9 * early), anticipation=2, reps=12)
    pd.testing.assert_frame_equal(
        result.tidy(), fit(FORMULA, data[~early], reps=12).tidy(), atol=1e-6
    )
    assert abs(result.backdate(2).att) < 4 and "anticipation" in str(result.summary)


def spells(lingering=0.0):
    data = panel((5,) * 6, n=20, t=14, factors=0)
    after = data["since"].between(3, 4)
    data["y"] += lingering * after - (data["since"] >= 3)
    return data.assign(treated=data["since"].between(0, 2)), after


@pytest.mark.parametrize("name", ["trop", "did", "adaptive"])
def test_carryover_is_found_and_masked(name):
    fit, (data, after) = FITS[name], spells(2.0)
    test = fit(FORMULA, data, reps=20).carryover_test(2)
    assert test.pvalue < 0.001 and test.n_cells == 12 and abs(test.estimate - 2) < 0.3
    masked = fit(FORMULA, data, carryover=2, reps=20)
    assert masked.att == pytest.approx(att(fit, data[~after]), abs=1e-6)
    assert masked.carryover_test(2).pvalue > 0.05


@each_fit
@each_design
def test_the_placebo_in_time(fit, starts):
    data = panel(starts)
    result = fit(FORMULA, data, cov_type="none")
    test, length = result.placebo_test(over="time"), 12 - starts[0]
    for start, estimate in test.table["estimate"].items():
        shift = 2000 + starts[0] - start
        kept = data[data["since"].isna() | (data["time"] < 2012 - shift)]
        moved = kept.assign(treated=kept["since"] >= -shift)
        assert shift >= length and estimate == pytest.approx(att(fit, moved), abs=1e-5)
    assert test.smallest_pvalue == 1 / (1 + (starts[0] - 3) // length) <= test.pvalue


def test_the_placebo_in_time_needs_only_one_control():
    result = pt.sdid(FORMULA, generate(n=2, t=45, starts=(43,), effect=30), cov_type="none")
    assert result.placebo_test(over="time").pvalue == 1 / 21


def test_the_ratio_on_proposition_99():
    test = pt.sc(SMOKING, public("prop99")).placebo_test(statistic="rmspe_ratio")
    assert (round(test.stat, 2), test.pvalue) == (12.44, 3 / 39)
    assert set(test.table.index[:2]) == {"Missouri", "Virginia"} and len(test.table) == 38


@pytest.mark.parametrize("name", ["trop", "adaptive"])
@pytest.mark.filterwarnings("ignore::panel_trop.TuningWarning")
def test_one_step_gaps_are_what_the_ratio_uses(name):
    fit, data = FITS[name], panel((6,), n=6, t=8)
    gaps = [
        att(fit, data[~(data["since"] > -k)].assign(treated=lambda d, k=k: d["since"] == -k))
        for k in range(5, 0, -1)
    ]
    result = fit(FORMULA, data)
    np.testing.assert_allclose(result.plot_data()["one_step"].dropna(), gaps, atol=1e-3)
    ratio = np.sqrt((result.cell_effects**2).mean() / np.mean(np.square(gaps)))
    assert result.placebo_test("rmspe_ratio").stat == pytest.approx(ratio, rel=1e-3)


def test_equivalence_agrees_with_the_leads():
    result = pt.did(FORMULA, panel((9,) * 6, n=20, factors=0), cov_type="jackknife")
    leads = result.backdate(3).effects(level=0.9)
    test = result.equivalence_test(3)
    assert test.smallest_margin == pytest.approx(leads[["lower", "upper"]].abs().max(axis=None))
    assert result.equivalence_test(3, test.smallest_margin).pvalue == pytest.approx(0.05)
    assert test.margin == pytest.approx(0.36 * 0.3, rel=0.1) and test.leads == 3


@pytest.mark.parametrize(
    ("starts", "check", "words"),
    [
        ((9,), lambda r: r.backdate(9), "periods=9"),
        ((9,), lambda r: r.backdate(0), "periods must"),
        ((9,), lambda r: r.carryover_test(), "switches off"),
        ((4,), lambda r: r.placebo_test(over="time"), "needs 11 periods"),
        ((9,), lambda r: r.placebo_test("rmspe_ratio", over="time"), "average effect only"),
        ((9,), lambda r: r.placebo_test("ratio"), "statistic='ratio'"),
        ((1,), lambda r: r.placebo_test("rmspe_ratio"), "two earlier periods"),
        ((1,), lambda r: r.bias_bounds(), "earlier date"),
        ((9,), lambda r: r.bias_bounds([-1]), "multiples"),
        ((9,), lambda r: r.equivalence_test(margin=0), "margin"),
        ((9,), lambda r: r.effects("unit", relative_to="u05"), "has no 'u05'"),
    ],
)
def test_a_check_that_cannot_run_says_why(starts, check, words):
    with pytest.raises(pt.PanelError, match=words):
        check(FITS["trop"](FORMULA, panel(starts)))


@pytest.mark.parametrize("options", [{"anticipation": -1}, {"carryover": 0.5}, {"anticipation": 7}])
def test_bad_edges_are_refused(options, data):
    with pytest.raises(pt.PanelError, match=next(iter(options))):
        pt.did(FORMULA, data, **options)

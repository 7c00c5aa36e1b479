"""The option `weights`, against weighted least squares, convex programs and copied units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, OFF, WITH_X, data_file, generate, long, wide

QUICK = {"cov_type": "none", "n_jobs": 1}
MEDICAID = "rate ~ adopted(expansion) | county + year"
FITS = {
    "did": (pt.did, {}),
    "local": (pt.trop, FIXED),
    "pooled": (pt.trop, FIXED | {"method": "pooled"}),
    "joint": (pt.trop, FIXED | {"method": "joint"}),
    "simultaneous": (pt.trop, FIXED | {"covariate_method": "simultaneous"}),
    "no low rank": (pt.trop, FIXED | {"lambda_nn": np.inf}),
    "mc": (pt.mc, {"lambda_nn": 1.0}),
    "sc": (pt.sc, {}),
    "difp": (pt.difp, {}),
}
OTHERS = {
    "sdid": (pt.sdid, {}),
    "adaptive": (pt.adaptive, {}),
    "tuned": (pt.trop, {"cv_cells": 30}),
    "learnt": (pt.sdid, {"covariate_method": "learnt"}),
    "mahalanobis": (pt.trop, FIXED | {"unit_distance": pt.mahalanobis("x")}),
}


def weighted(starts=(7, 7, 7), n=16):
    """`copies` are whole numbers, `people` are as unequal as populations, and `moving` varies."""
    data = generate(n, 10, starts, seed=3)
    rng = np.random.default_rng(5)
    data["copies"] = np.repeat(rng.integers(1, 5, n), 10)
    data["people"] = np.repeat(rng.lognormal(9, 1.5, n), 10)
    data["moving"] = data["people"] * rng.uniform(0.5, 2, len(data))
    data["half"] = np.repeat(np.arange(n) % 2, 10)
    return data


def copied(data):
    rows = data.loc[data.index.repeat(data["copies"])]
    return rows.assign(unit=rows["unit"] + "-" + rows.groupby(level=0).cumcount().astype(str))


@pytest.fixture(scope="module")
def medicaid():
    return pd.read_csv(data_file("data", "medicaid.csv.gz"))


@pytest.mark.parametrize(
    ("weights", "right"), [(None, -0.684343), ("adults_2013", -1.446146), ("adults", -1.761506)]
)
def test_the_medicaid_estimates(medicaid, weights, right):
    assert pt.did(MEDICAID, medicaid, weights=weights, **QUICK).att == pytest.approx(
        right, abs=1e-6
    )


def test_the_medicaid_standard_error_is_that_of_did2s(medicaid):
    result = pt.did(MEDICAID, medicaid, weights="adults_2013", cluster="state", reps=400, n_jobs=1)
    assert result.std_errors.iloc[0] == pytest.approx(6.26, rel=0.1)


def test_cities_are_compared_with_cities():
    unit, time = np.indices((120, 9))
    city = unit % 6 == 0
    treated = (unit < 60) & (time >= 5)
    y = np.random.default_rng(8).normal(np.where(city, 0, 2) * time - 3 * treated, 0.5)
    data = long(y=y, treated=treated, people=np.where(city, 800_000, 4_000))
    assert pt.did(FORMULA, data, weights="people", **QUICK).att == pytest.approx(-3, abs=0.4)
    assert pt.did(FORMULA, data, effect_weights="people", **QUICK).att < -8


@pytest.mark.parametrize("weights", ["people", "moving"])
@pytest.mark.parametrize("within", [None, "half"])
def test_did_is_weighted_least_squares(weights, within):
    data = weighted((5, 7, 7, 8))
    periods = data["time"] * 2 + (data["half"] if within else 0)
    design = np.column_stack([data["x"], pd.get_dummies(data["unit"]), pd.get_dummies(periods)])
    on = data["treated"].to_numpy() == 1
    y = data["y"].to_numpy()
    root = np.sqrt(data[weights].to_numpy()[~on])
    slopes = np.linalg.lstsq(design[~on] * root[:, None], y[~on] * root, rcond=None)[0]
    right = np.average((y - design @ slopes)[on], weights=data[weights][on])
    result = pt.did(WITH_X, data, weights=weights, within=within, **QUICK)
    assert_allclose(result.params, [right, slopes[0]], 1e-8)


def test_did_on_a_block_is_the_regression_of_pyfixest():
    pyfixest = pytest.importorskip("pyfixest")
    data = weighted()
    right = pyfixest.feols(FORMULA, data, weights="people").coef().iloc[0]
    assert pt.did(FORMULA, data, weights="people", **QUICK).att == pytest.approx(right, 1e-6)


@pytest.mark.parametrize("name", FITS)
def test_whole_numbers_are_copies(name):
    estimator, options = FITS[name]
    data = weighted((7, 7, 7) if name == "joint" else (6, 6, 8))
    result = estimator(WITH_X, data, weights="copies", **options, **QUICK)
    if "lambda_nn" in options:  # it is for weights with a mean of one
        options = options | {"lambda_nn": options["lambda_nn"] * np.sqrt(data["copies"].mean())}
    right = estimator(WITH_X, copied(data), **options, **QUICK)
    assert_allclose(result.params, right.params, atol=1e-4)
    donors = right.donors().unit
    assert_allclose(result.donors().unit, donors.groupby(lambda u: u[:3]).sum(), atol=1e-5)
    columns = ["treated", "donors", "controls"]
    assert_allclose(result.balance()[columns], right.balance()[columns], atol=1e-4)


def test_the_checks_of_did_are_those_of_copies():
    data = weighted((6, 6, 8)).eval("y = y + 20")
    options = {"relative": True, "reps": 10, "n_jobs": 1}
    result = pt.did(FORMULA, data, weights="copies", **options)
    right = pt.did(FORMULA, copied(data), **options)
    assert_allclose(result.event_study(3)["estimate"], right.event_study(3)["estimate"], 1e-7)
    assert result.backdate(2).att == pytest.approx(right.backdate(2).att)
    bias = result.bias_bounds().attrs["backdated"]
    assert bias == pytest.approx(right.bias_bounds().attrs["backdated"])
    columns = ["observed", "counterfactual"]
    assert_allclose(result.plot_data()[columns], right.plot_data()[columns])


def test_sdid_solves_the_problem_of_copies_with_a_mean_of_one():
    cp = pytest.importorskip("cvxpy")
    data = weighted()
    y = wide(data, "y")
    counts = wide(data, "people")[:, 0] / data["people"].mean()
    path = counts[:3] @ y[:3] / counts[:3].sum()
    donors = y[3:]
    changes = np.diff(donors[:, :7]).ravel()
    copies = np.repeat(counts[3:], 6)
    copies /= min(copies.mean(), 1)
    noise = copies @ (changes - np.average(changes, weights=copies)) ** 2 / (copies.sum() - 1)
    omega = cp.Variable(13, nonneg=True)
    theta = cp.Variable(7, nonneg=True)
    levels = cp.Variable(2)
    ridge = np.sqrt(3 * counts[:3].sum()) * noise * 7
    loss = cp.sum_squares(omega @ donors[:, :7] + levels[0] - path[:7])
    loss += ridge * (1 / counts[3:]) @ cp.square(omega)
    loss += counts[3:] @ cp.square(donors[:, :7] @ theta + levels[1] - donors[:, 7:].mean(axis=1))
    cp.Problem(cp.Minimize(loss), [cp.sum(omega) == 1, cp.sum(theta) == 1]).solve(cp.CLARABEL)
    gaps = path - omega.value @ donors
    right = gaps[7:].mean() - gaps[:7] @ theta.value
    assert pt.sdid(FORMULA, data, weights="people", **QUICK).att == pytest.approx(right, abs=1e-4)


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
@pytest.mark.parametrize("name", FITS | OTHERS)
def test_only_ratios_matter(name):
    estimator, options = (FITS | OTHERS)[name]
    data = weighted().eval("tiny = moving * 1e-12").assign(equal=7.0)
    tables = {
        weights: estimator(WITH_X, data, weights=weights, reps=5, n_jobs=1, **options).tidy()
        for weights in ("moving", "tiny", "equal", None)
    }
    assert np.isfinite(tables["moving"]).all(axis=None)
    assert_allclose(tables["tiny"], tables["moving"], 1e-4)
    assert_allclose(tables["equal"], tables[None], 1e-7)


@pytest.mark.parametrize(("estimator", "options"), [FITS["local"], OTHERS["adaptive"]])
def test_the_others_fit_with_the_mean_weight_before_treatment(estimator, options):
    data = weighted((6, 6, 8))
    data["mean"] = (
        data["moving"].where(data["treated"] == 0).groupby(data["unit"]).transform("mean")
    )
    effects = estimator(FORMULA, data, weights="mean", **options, **QUICK).to_xarray()["effect"]
    right = np.nansum(effects * wide(data, "moving")) / (data["moving"] @ data["treated"])
    result = estimator(FORMULA, data, weights="moving", **options, **QUICK)
    assert result.att == pytest.approx(right, 1e-5)


def test_a_placebo_unit_keeps_its_own_weight():
    data = weighted((7, 7), n=8)
    table = pt.did(FORMULA, data, weights="people", **QUICK).placebo_test().table
    assert len(table) == 15  # each pair of the six controls, once
    controls = data[data["unit"] > "u01"]
    for pair, estimate in table["estimate"].items():
        false = controls.assign(treated=controls["unit"].isin(pair) & (controls["time"] >= 2007))
        assert estimate == pytest.approx(pt.did(FORMULA, false, weights="people", **QUICK).att)


def test_the_jackknife_leaves_out_units_with_their_weights():
    data = weighted((7,) * 6, n=12).assign(w=lambda d: d["moving"] / d["people"] * d["copies"])
    result = pt.did(WITH_X, data, weights="w", cov_type="jackknife", n_jobs=1)
    right = [
        pt.did(WITH_X, data[data["unit"] != unit], weights="w", **QUICK).att
        for unit in data["unit"].unique()
    ]
    assert_allclose(np.sort(result.draws), np.sort(right))


def test_a_zero_drops_the_cell():
    data = weighted()
    dropped = (data["unit"] == "u09") | data.index.isin([3, 18, 55, 79])
    data.loc[dropped, "moving"] = 0
    data.loc[dropped, "y"] += 3
    options = {"weights": "moving", "reps": 5, "n_jobs": 1, **FIXED}
    result = pt.trop(WITH_X, data, **options)
    right = pt.trop(WITH_X, data[~dropped], **options)
    assert_allclose(result.tidy(), right.tidy(), 1e-6)
    assert result.nobs == right.nobs == 146
    assert "weight of zero: 14 cells" in result.summary().as_text()


@pytest.mark.parametrize(
    ("value", "words"),
    [(-1, "negative at"), (-9999, "negative at"), (np.nan, "missing at"), (np.inf, "infinite")],
)
def test_a_weight_that_is_none_is_refused_by_its_place(value, words):
    data = weighted()
    data.loc[52, "moving"] = value
    with pytest.raises(pt.PanelError, match=f"{words}.*u05"):
        pt.did(FORMULA, data, weights="moving")


def test_what_has_no_meaning_is_refused():
    data = weighted()
    with pytest.raises(pt.PanelError, match="not both"):
        pt.did(FORMULA, data, weights="people", effect_weights="copies")
    with pytest.raises(pt.PanelError, match="zero in every untreated cell"):
        pt.did(FORMULA, data, weights="treated")
    with pytest.raises(pt.PanelError, match="name of one column"):
        pt.did(FORMULA, data, weights=data["people"])
    with pytest.raises(pt.PanelError, match="takes no weights"):
        pt.power("y ~ 1 | unit + time", data, n_treated=2, n_post=2, weights="people")


def test_there_is_a_percentage_and_no_total():
    data = weighted().eval("y = y + 50")
    result = pt.did(FORMULA, data, weights="moving", reps=10, n_jobs=1)
    with pytest.warns(pt.ScaleWarning, match="no total"):
        lift = result.lift()
    own = data[data["treated"] == 1]
    untreated = np.average(own["y"], weights=own["moving"]) - result.att
    assert lift.loc["percent", "estimate"] == pytest.approx(100 * result.att / untreated)
    assert lift.loc["total"].isna().all()
    for total in (
        lambda: result.per(100),
        lambda: result.effects("period", cumulative="total"),
        lambda: result.plot_data("cumulative"),
    ):
        with pytest.raises(pt.PanelError, match="do not add up"):
            total()


def test_every_way_in_takes_them_and_a_file_keeps_them(tmp_path):
    data = weighted()
    data.loc[33, "moving"] = 0
    options = {"weights": "moving", "reps": 10, "n_jobs": 1}
    result = pt.did(WITH_X, data, **options)
    assert "weighted by 'moving'" in result.summary().as_text()
    assert data.trop.fit(WITH_X, **OFF, **options).att == result.att
    (member,) = pt.fit_many(WITH_X, data, ["did"], **options).values()
    assert member.att == result.att
    result.save(tmp_path / "fit.nc")
    loaded = pt.load(tmp_path / "fit.nc")
    assert loaded.summary().as_text() == result.summary().as_text()
    assert_allclose(loaded.backdate(2).tidy(), result.backdate(2).tidy())
    assert_allclose(loaded.event_study(), result.event_study())


@pytest.mark.parametrize("power", [-1.0, 0.0, 1.0])
def test_without_a_history_the_noise_of_a_unit_is_read_from_its_weight(power):
    """One earlier period shows no noise, as when an event study hides all the others."""
    rng = np.random.default_rng(0)
    people = np.r_[12.0, rng.lognormal(0.0, 1.4, 400)]
    variances = people**power
    unit, time = np.indices((len(people), 2)).reshape(2, -1)
    y = rng.normal(size=len(unit)) * np.sqrt(variances[unit])
    columns = {"unit": unit, "time": time, "y": y, "treated": (unit == 0) & (time == 1)}
    data = pd.DataFrame(columns | {"people": people[unit]})
    shares = people[1:] / people[1:].sum()
    exact = np.sqrt(2.0 * (variances[0] + shares**2 @ variances[1:]))
    result = pt.did(FORMULA, data, weights="people")
    assert result.cov_type == "studentized"
    assert result.std_errors.iloc[0] == pytest.approx(exact, rel=0.2)

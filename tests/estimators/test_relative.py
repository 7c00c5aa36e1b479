"""``relative=True`` equals dividing by hand, and its figures stay in the outcome's units."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, WITH_X, generate, public, wide

FITS = {"trop": FIXED, "mc": {"lambda_nn": 0.1}} | {
    k: {} for k in ("did", "sc", "difp", "sdid", "adaptive")
}


def cities(starts=(7, 8), n=14, **options):
    data = generate(n=n, starts=starts, factors=0.2, **options)
    size = 1.5 ** (data["unit"].str[1:].astype(int) * 5 % 14)
    return data.assign(y=size * (20 + data["y"]))


@pytest.mark.parametrize("name", FITS)
def test_it_equals_dividing_and_multiplying_back(name):
    data, fit = cities(), getattr(pt, name)
    sizes = data[data["time"] < 2007].groupby("unit")["y"].mean()
    by_hand = fit(
        WITH_X, data.assign(y=data["y"] / data["unit"].map(sizes)), cov_type="none", **FITS[name]
    )
    result = fit(WITH_X, data, relative=True, reps=5, **FITS[name])
    np.testing.assert_allclose(result.cell_effects, by_hand.cell_effects.mul(sizes, level=0), 1e-4)
    np.testing.assert_allclose(result.to_xarray()["observed"], wide(data, "y"))
    assert result.params["x"] == pytest.approx(by_hand.params["x"])
    assert result.cov_type == "studentized" and "divided by its size" in str(result.summary)


@pytest.mark.parametrize("kind", ["studentized", "placebo"])
@pytest.mark.parametrize("name", ["did", "sdid", "sc"])
def test_only_the_treated_units_size_sets_the_width(name, kind):
    data = cities((7,))
    own = data["unit"] == "u00"
    plain, grown, others = (
        getattr(pt, name)(FORMULA, data.assign(y=data["y"] * by), relative=True, cov_type=kind)
        for by in (1, 1 + 99 * own, 1 + 99 * (data["unit"] == "u05"))
    )
    np.testing.assert_allclose(others.tidy(), plain.tidy(), 1e-6)
    np.testing.assert_allclose(grown.lift().loc["percent"], plain.lift().loc["percent"], 1e-6)
    for read in (lambda r: r.plot_data("placebo_paths"), lambda r: r.equivalence_test(2).margin):
        np.testing.assert_allclose(read(grown), 100 * read(plain), 1e-5, 1e-8)


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
@pytest.mark.parametrize("starts", [(7, 7), (0, 7)], ids=["gaps", "treated from the start"])
def test_a_size_allows_for_the_periods_that_a_unit_lacks(starts):
    data = generate(starts=starts).sample(frac=0.8, random_state=0)
    size, season = data["unit"].str[1:].astype(int) + 1, 1 + data["time"] % 3
    data["y"] = size * season * (1 + 0.25 * data["treated"])
    assert pt.did(FORMULA, data, relative=True).lift().loc["percent", "estimate"] == pytest.approx(
        25
    )


def test_zeros_are_fine_and_a_unit_with_no_size_is_set_aside():
    data = cities()
    data["y"] *= (data.index % 9 > 0) & ~(data["unit"].isin(["u01", "u05"]) & (data["time"] < 2007))
    with pytest.warns(pt.UnidentifiedCellsWarning, match="'u01', 'u05'. That leaves 2 treated"):
        result = pt.adaptive(FORMULA, data, relative=True)
    expected = pt.adaptive(FORMULA, data[~data["unit"].isin(["u01", "u05"])], relative=True)
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy())


@pytest.mark.parametrize(
    ("outcome", "relative", "words"),
    [
        ("I(y - 30)", True, "never negative.*'u00'"),
        ("log(y)", True, "is a logarithm"),
        ("I(y * (time > 2006))", True, "zero before treatment"),
        ("y", "yes", "True or False"),
    ],
)
def test_what_has_no_size_is_refused(outcome, relative, words):
    with pytest.raises(pt.PanelError, match=words):
        pt.did(f"{outcome} ~ treated | unit + time", cities(), relative=relative)


def test_a_unit_far_larger_than_every_control_is_pointed_to_it():
    data = cities((7,))
    data["y"] *= 1 + 2000 * (data["unit"] == "u00")
    with pytest.warns(pt.InferenceWarning, match="every control: 'u00'.*relative=True"):
        pt.sdid(FORMULA, data)
    assert not pt.sdid(FORMULA, data, relative=True).warnings


@pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")
def test_the_return_on_advertising():
    model = "sales ~ treated | geo + date", public("ad_spend")
    total = pt.adaptive(*model, relative=True).lift().loc["total"] / 50_000
    assert total["lower"] < 2.947 < total["upper"] < total["estimate"] + 1.64 / 4
    assert "relative=True" in str(pt.adaptive(*model, reps=40).summary)


def lifted(n=18, t=20, start=15):
    """Shops of unequal size with no noise, of which the first four gain 8%."""
    unit, time = np.indices((n, t)).reshape(2, -1)
    treated = (unit < 4) & (time >= start)
    y = 50 * 1.3 ** (unit * 7 % n) * (1 + 0.08 * treated)
    return pd.DataFrame({"unit": unit, "time": time, "treated": treated, "y": y})


def percent(result):
    return result.lift().loc["percent", "estimate"]


@pytest.mark.parametrize(("anticipation", "kept"), [(3, 1.0), (0, 0.85), (2, 0.85)])
def test_each_stratum_corrects_sizes_by_its_own_season(anticipation, kept):
    data = lifted().eval("half = unit % 2").sample(frac=kept, random_state=3)
    data["y"] *= 1 + np.where(data["half"] == 1, 0.9, -0.5) * (data["time"] % 10 > 1)
    options = {"within": "half", "anticipation": anticipation, "cov_type": "none"}
    assert percent(pt.did(FORMULA, data, relative=True, **options)) == pytest.approx(8)


@pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")
@pytest.mark.parametrize("name", ["did", "sdid", "adaptive"])
@pytest.mark.parametrize(
    "closed",
    [
        "unit == 9 and time < 14",
        "unit in (6, 7) and time < 1",
        "unit == 1 and time < 9",
        "unit == 9 and 2 < time < 12",
    ],
)
def test_the_zeros_of_a_closed_shop_are_not_its_size(closed, name):
    data = lifted()
    data["y"] *= np.random.default_rng(0).normal(1, 0.002, len(data)) * ~data.eval(closed)
    result = getattr(pt, name)(FORMULA, data, relative=True, cov_type="none")
    assert percent(result) == pytest.approx(8, abs=0.3)
    assert "read as closed" in str(result.summary)


def test_zeros_by_chance_or_in_every_shop_are_kept():
    data = lifted(n=60)
    sparse = data.assign(y=np.random.default_rng(1).poisson(0.7, len(data)))
    for rows in (sparse, data.assign(y=data["y"] * (data["time"] > 3))):
        assert pt.did(FORMULA, rows, relative=True, cov_type="none").nobs == len(data)

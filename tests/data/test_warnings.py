"""Frames that give a result, a named warning, and a line in the summary."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FORMULA, POINT, WITH_X, generate, long


def warned(kind, pattern, formula, data, **options):
    with pytest.warns(pt.PanelTropWarning) as caught:
        result = pt.trop(formula, data, **(options or POINT))
    found = [w for w in caught if w.category is kind and pattern in str(w.message)]
    assert found, [str(w.message) for w in caught]
    assert str(found[0].message) in str(result.summary) and found[0].filename == __file__
    return result


@pytest.mark.parametrize("column", ["y", "x", "treated"])
def test_a_missing_value_is_an_absent_row(column, data):
    gappy = data.assign(**{column: data[column].mask(data.index.isin([35, 62]))})
    result = warned(
        pt.MissingDataWarning,
        f"2 cells masked for missing values ({column!r} in 2)",
        WITH_X,
        gappy,
        reps=9,
    )
    pd.testing.assert_frame_equal(
        result.tidy(), pt.trop(WITH_X, data.drop([35, 62]), reps=9).tidy()
    )


@pytest.mark.parametrize("column", ["y", "x"])
def test_lost_treated_cells_are_counted(column, data):
    data.loc[8, column] = np.nan
    assert (
        len(warned(pt.TreatedCellsLostWarning, "5 of 6 treated cells", WITH_X, data).cell_effects)
        == 5
    )


def test_a_covariate_may_cost_half_of_the_treated_cells_but_no_more(data):
    data.loc[[7, 8, 9], "x"] = np.nan
    warned(pt.TreatedCellsLostWarning, "3 of 6", WITH_X, data)
    data.loc[17, "x"] = np.nan
    with pytest.raises(pt.PanelError, match="'x' is missing in 4"):
        pt.trop(WITH_X, data)


def test_always_treated_units():
    data = generate(starts=(0, 7))
    result = warned(pt.UnidentifiedCellsWarning, "'u00'", FORMULA, data)
    assert result.att == pt.trop(FORMULA, data[data["unit"] != "u00"], **POINT).att


def test_periods_in_which_all_are_treated():
    result = warned(
        pt.UnidentifiedCellsWarning, "2008, 2009", FORMULA, generate(n=4, starts=(3, 5, 7, 8))
    )
    assert result.cell_effects.index.get_level_values(1).max() == 2007


def test_treated_cells_that_nothing_connects():
    y = np.where(
        np.kron(np.eye(2), np.ones((3, 3))), np.random.default_rng(0).random((6, 6)), np.nan
    )
    treated = np.zeros((6, 6))
    y[0, 5], treated[0, 5], treated[1, 2] = 1.0, 1, 1
    result = warned(
        pt.UnidentifiedCellsWarning, "('u00', 2005)", FORMULA, long(y=y, treated=treated).dropna()
    )
    assert list(result.cell_effects.index) == [("u01", 2002)]


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("time", "absorbed"),
        ("I(0 * x + 0.1)", "absorbed"),
        ("I(treated * x)", "absorbed"),
        ("I(2 * x + time)", "collinear"),
    ],
)
def test_covariates_that_add_nothing(term, reason, data):
    result = warned(
        pt.DroppedCovariateWarning, reason, f"y ~ treated + x + {term} | unit + time", data
    )
    assert term in str(result.warnings[0])
    pd.testing.assert_series_equal(result.params, pt.trop(WITH_X, data, **POINT).params)


@pytest.mark.parametrize("terms", ["area", "x + I(2 * x + area)", "C(area) + age + x", "area + x"])
def test_the_gaps_of_a_dropped_covariate_cost_no_cells(terms, data):
    area = data["unit"].str[1:].astype(int) % 5
    data["area"] = area.mask(data["unit"].isin(["u00", "u01", "u07"]))
    data["age"] = (data["time"] - area).mask(data.index == 18)
    formula = f"y ~ treated + {terms} | unit + time"
    result = warned(pt.DroppedCovariateWarning, "area", formula, data)
    clean = pt.trop(WITH_X if "x" in terms else FORMULA, data, **POINT)
    pd.testing.assert_series_equal(result.params, clean.params)


def test_a_covariate_that_varies_only_where_a_dropped_one_is_missing_stays(data):
    rare = data["unit"].isin(["u05", "u06", "u07"])
    data = data.assign(x=(data["x"] * rare).mask(data.index == 139), area=np.where(rare, np.nan, 1))
    result = warned(pt.MissingDataWarning, "1 cell", "y ~ treated + x + area | unit + time", data)
    assert result.att == pytest.approx(pt.trop(WITH_X, data.drop(139), **POINT).att)


def test_uneven_spacing_matters_only_to_seasons_and_lags(data):
    uneven = data.assign(time=data["time"] + 0.5 * (data["time"] > 2002))
    assert not pt.trop(FORMULA, uneven, **POINT).warnings
    warned(
        pt.UnevenSpacingWarning,
        "after 2002",
        FORMULA,
        uneven,
        time_distance=pt.seasonal(4),
        **POINT,
    )
    warned(pt.UnevenSpacingWarning, "lag()", "y ~ treated + lag(x) | unit + time", uneven)
    monthly = data.assign(
        time=pd.date_range("2020-01-31", periods=10, freq="ME")[data["time"] - 2000]
    )
    assert not pt.trop(FORMULA, monthly, time_distance=pt.seasonal(4), **POINT).warnings


def test_a_two_by_two_panel_gives_the_estimate_and_nan():
    data = long(y=np.array([[1.0, 5.0], [2.0, 3.0]]), treated=np.array([[0, 1], [0, 0]]))
    result = warned(pt.TuningWarning, "too few untreated cells", FORMULA, data, reps=9)
    assert result.att == pytest.approx(3) and np.isnan(result.std_errors.iloc[0])
    assert "needs two untreated units" in str(result.summary)

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import POINT, generate


def covariates(terms, data):
    dataset = pt.Panel.from_formula(f"y ~ treated + {terms} | unit + time", data).dataset
    return dataset.drop_vars(["y", "treated"]).to_dataframe()


@pytest.mark.parametrize("offset", [1, 2, -1])
def test_lag_respects_units_and_gaps(offset):
    data = generate(starts=(5, 5)).drop([33, 71]).sample(frac=1, random_state=0)
    with pytest.warns(pt.PanelTropWarning):
        lagged = covariates(f"lag(x, {offset})", data).iloc[:, 0].dropna()
    moved = data.assign(time=data["time"] + offset).merge(data[["unit", "time"]])
    assert lagged.to_dict() == moved.set_index(["unit", "time"])["x"].to_dict()


@pytest.mark.parametrize(
    "term", ["I(x > 0)", "scale(x)", "np.abs(x)", "poly(x, 2)", "C(x > 0)", "x:time"]
)
def test_a_gap_stays_one_gap(term, data):
    data.loc[35, "x"] = np.nan
    with pytest.warns(pt.MissingDataWarning, match=r"1 cell masked.*'u03', 2005"):
        table = covariates(term, data.set_axis([0] * len(data)))
    assert list(table.index[table.isna().any(axis=1)]) == [("u03", 2005)]


def test_a_gap_from_a_lag_survives_a_comparison(data):
    with pytest.warns(pt.MissingDataWarning, match="14 cells"):
        table = covariates("I(lag(x) > 0)", data)
    assert table.xs(2000, level="time").isna().all(axis=None)


def test_a_gap_in_a_treatment_expression_is_not_untreated(data):
    data["dose"] = data["treated"].mask(data.index == 35)
    with pytest.warns(pt.MissingDataWarning):
        result = pt.trop("y ~ I(dose > 0) | unit + time", data, **POINT)
    assert result.att == pt.trop("y ~ treated | unit + time", data.drop(35), **POINT).att


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]"])
def test_a_categorical_drops_one_level(dtype, data):
    data["g"] = pd.Series(np.resize(list("abc"), len(data))).astype(dtype)
    assert list(covariates("g", data)) == ["g[T.b]", "g[T.c]"]
    assert list(covariates("C(g, contr.treatment('c'))", data).sum()) == [47, 47]


def test_formulas_see_the_callers_names(data):
    def cube(values):
        return values**3

    shift, outside = 2.0, data["x"].to_numpy()
    panel = pt.Panel.from_formula("y ~ treated + cube(x + shift) + I(outside) | unit + time", data)
    np.testing.assert_allclose(
        panel.dataset["cube(x + shift)"].values.ravel(), cube(outside + shift)
    )
    np.testing.assert_allclose(panel.dataset["I(outside)"].values.ravel(), outside)


def test_the_treatment_is_the_first_term_whatever_its_degree(data):
    result = pt.trop("y ~ on:treated + x | unit + time", data.assign(on=True), **POINT)
    assert list(result.params.index) == ["on:treated", "x"]


def test_text_is_compared_as_text_and_periods_as_times():
    clean = generate(t=12)
    data = clean.assign(
        unit=clean["unit"].str[1:], time=[f"2019m{t - 1999}" for t in clean["time"]]
    )
    chosen = ["00", "01"]  # noqa: F841 (the formula reads it)
    rule = "y ~ I(unit.isin(chosen) & (time >= '2019m8')) | unit + time"
    assert (
        pt.trop(rule, data, **POINT).att == pt.trop("y ~ treated | unit + time", clean, **POINT).att
    )


def test_integer_categories_keep_their_names(data):
    assert list(covariates("C(g)", data.assign(g=np.arange(140) % 3))) == ["C(g)[T.1]", "C(g)[T.2]"]

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import POINT, generate, treatment_of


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


@pytest.fixture
def grouped(data):
    return data.assign(g=np.random.default_rng(3).choice(list("abc"), len(data)))


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("C(g, levels=['b', 'c'])", "'a'"),
        ("x:C(g, contr.sum, levels=('c', 'a'))", "'b'"),
        ("C(time % 3, levels=[0, 1])", "2"),
        ("C(g.map({'a': 'p', 'b': 'q'}))", "'c'"),
        ("g.map({'a': 'p', 'b': 'q'})", "'c'"),
        ("x:pd.cut(time, [2000, 2004, 2009])", "2000"),
        ("C(pd.cut(time, [1999, 2004, 2008], labels=False))", "2009"),
        ("pd.get_dummies(pd.cut(time, [1999, 2004, 2008]))", "2009"),
    ],
)
def test_a_row_that_gets_no_category_is_refused_by_its_value(term, value, grouped):
    formula = f"y ~ treated + {term} | unit + time"
    with pytest.raises(ValueError, match=f"(leave out|for the values) {value}[,.]"):
        pt.Panel.from_formula(formula, grouped, strict=False)


def test_levels_choose_the_base_and_need_not_name_a_gap(grouped):
    from formulaic.transforms import C  # noqa: F401 (the formula reads it)

    grouped.loc[35, "g"] = None
    with pytest.warns(pt.MissingDataWarning, match="1 cell"):
        table = covariates("C(g, levels=['c', 'b', 'a'])", grouped)
    assert table.sum().tolist() == [(grouped["g"] == level).sum() for level in "ba"]
    with pytest.raises(pt.FormulaError, match="leave out 'a'"):
        pt.Panel.from_formula("y ~ treated + C(g, levels=['c', 'b']) | unit + time", grouped)


def retyped(data, dtype):
    """Return the data with the treated units' label typed in another way in the last period."""
    arm = np.where(data["unit"] < "u02", "Treated", "Control").astype(object)
    arm[(arm == "Treated") & (data["time"] == 2009)] = "treated "
    return data.assign(arm=pd.Series(arm, dtype=dtype), post=data["time"] >= 2007)


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "terms",
    [
        "I(arm == 'Treated'):post",
        "I(arm.isin(['Treated', 'Pilot']) & post)",
        "I((arm.map({'Treated': 1}) == 1) & post)",
        "I((arm.str.lower() == 'treated') & post)",
        "treated + arm:x",
        "treated + C(arm):x",
        "treated + I(x.groupby(arm, observed=True).transform('mean') * x)",
    ],
)
def test_a_term_that_tells_two_spellings_apart_is_suspect(terms, dtype):
    data = retyped(generate(starts=(7, 7)), dtype)
    with pytest.raises(pt.PanelError, match=r"'arm'.*'Treated', 'treated '.*strict=False"):
        pt.Panel.from_formula(f"y ~ {terms} | unit + time", data)
    with pytest.warns(pt.SimilarLabelsWarning):
        pt.Panel.from_formula(f"y ~ {terms} | unit + time", data, strict=False)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "who",
    [
        "arm.str.strip().str.lower() == 'treated'",
        "arm != 'Control'",
        "(arm == 'Treated') | (arm == 'treated ')",
    ],
)
def test_a_term_that_treats_two_spellings_alike_is_taken(who, dtype):
    data = retyped(generate(starts=(7, 7)), dtype)
    found = pt.Panel.from_formula(f"y ~ I(({who}) & post) | unit + time", data)
    np.testing.assert_array_equal(treatment_of(found).ravel(), data["treated"])


def filled(values):
    return values.where(values.notna(), 0)


def absent(values):
    return values.isna()


def is_on(values):
    return (values > 0).astype(int)


def capped(values):
    return values.where(values < 1e6, 1e6)


@pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")
@pytest.mark.parametrize(
    ("term", "in_the_gap"),
    [
        ("filled(flag)", 0.0),
        ("absent(flag)", 1.0),
        ("flag.replace(np.nan, 7)", 7.0),
        ("flag.map(lambda v: v if v == v else 7)", 7.0),
        ("is_on(flag)", np.nan),
        ("capped(flag)", np.nan),
        ("np.fmax(flag, 0)", np.nan),
    ],
)
def test_code_that_only_loses_a_gap_does_not_fill_it(term, in_the_gap, data):
    data["flag"] = (data["x"] > 0).astype(float).mask(data.index == 35)
    np.testing.assert_equal(covariates(term, data).iloc[35, 0], in_the_gap)


def doubled(values):
    return values * 2


def is_two(values):
    return values.isin(["2"])


@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("doubled(text)", lambda k: 2 * k),
        ("is_two(text)", lambda k: k == 2),
        ("I(text == '2')", lambda k: k == 2),
        ("I(code == 2)", lambda k: k == 2),
        ("code.map(pd.Series({'02': 1, '09': 2, '10': 7}))", lambda k: k.map({2: 1, 9: 2, 10: 7})),
        ("I(code - code.min())", lambda k: k - 2),
        ("I(text == text.max())", lambda k: k == 10),
    ],
)
def test_numbers_as_text_are_what_the_step_needs(term, right, data):
    k = pd.Series(np.random.default_rng(2).choice([2, 9, 10], len(data)))
    found = covariates(term, data.assign(text=k.astype(str), code=k.map("{:02d}".format)))
    np.testing.assert_array_equal(found.iloc[:, 0], right(k))


def test_a_lambda_sees_the_callers_names(data):
    power = 3  # noqa: F841 (the formula reads it)
    formula = "y ~ treated + x.map(lambda v: np.abs(v) ** power) | unit + time"
    _, found, _ = pt.Panel.from_formula(formula, data).dataset.values()
    found = found.to_numpy()
    np.testing.assert_allclose(found.ravel(), data["x"].abs() ** 3)


def test_a_function_is_only_ever_given_the_data(data):
    seen = set()

    def watched(values):
        seen.update(values.dropna())
        return np.log(values + 50)

    rows = pd.concat([data, data])
    pt.Panel.from_formula("y ~ treated + watched(x) | unit + time", rows, aggregate="sum")
    pt.Panel.from_formula("watched(x) ~ treated | unit + time", data)
    assert seen == set(data["x"])

"""Likely mistakes are refused, or kept with a warning under strict=False. Clean panels pass."""

import warnings

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FORMULA, POINT, WITH_X, corpus, generate, long, wide


def suspicions(formula, data):
    """Return the refusal, which strict=False must turn into a warning with the same words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pt.Panel.from_formula(formula, data, strict=False)
    assert all(issubclass(w.category, pt.PanelTropWarning) for w in caught)
    said = " ".join(str(w.message) for w in caught if w.category is pt.SuspectDataWarning)
    if said:
        with pytest.raises(pt.PanelError, match="strict=False") as refusal:
            pt.Panel.from_formula(formula, data)
        assert said in str(refusal.value)
    return said


@pytest.mark.parametrize(
    "call",
    [
        lambda data, **kw: pt.sdid(FORMULA, data, cov_type="none", **kw),
        lambda data, **kw: data.trop.fit(FORMULA, **POINT, **kw),
        lambda data, **kw: pt.fit_many(FORMULA, data, ["did"], cov_type="none", **kw),
        lambda data, **kw: pt.Panel.from_arrays(wide(data, "y"), wide(data, "treated"), **kw),
        lambda data, **kw: pt.Panel.from_wide(
            data.pivot(index="unit", columns="time", values="y"), {"u00": 2007}, **kw
        ),
        lambda data, **kw: pt.backtest(FORMULA, data, estimators=["did"], reps=2, **kw),
        lambda data, **kw: pt.diagnose(FORMULA, data, **kw),
    ],
)
def test_every_way_in_refuses_unless_told_otherwise(call, data):
    data.loc[35, "y"] = -9999
    with pytest.raises(pt.PanelError, match="-9999"):
        call(data)
    with pytest.warns(pt.PanelTropWarning) as caught:
        call(data, strict=False)
    assert pt.SuspectDataWarning in {w.category for w in caught}


@pytest.mark.parametrize("code", [-9999, -999, -99, 9999, 999.9, -8888, 99998, -32768, -98])
@pytest.mark.parametrize("column", ["y", "x"])
def test_a_code_for_missing(column, code, data):
    data.loc[[35, 77], column] = code
    assert f"{column!r} holds {code}," in suspicions(WITH_X, data)


@pytest.mark.parametrize("code", [-999.9, 9999.99, 999999999, -222222222, 9.96921e36])
def test_a_code_in_single_precision(code, data):
    data.loc[35, "y"] = code
    assert "'u03', 2005" in suspicions(FORMULA, data.astype({"y": np.float32}))


def test_codes_behind_a_term_and_beside_large_values(data):
    assert "'y' holds 9999" in suspicions(
        "log(y + 20) ~ treated | unit + time", data.replace({"y": {data["y"][5]: 9999}})
    )
    incomes = data.assign(y=1e5 * np.exp(data["y"])).replace({"x": {data["x"][5]: 99}})
    assert not suspicions("y ~ treated + I(x == 99) | unit + time", incomes)
    incomes.loc[[5, 6], "y"] = -9999, -9998
    assert "-9999, -9998" in suspicions(FORMULA, incomes)


@pytest.mark.parametrize("how", ["sum", "mean"])
@pytest.mark.parametrize("outcome", ["y", "log(y)"])
def test_a_total_among_the_units(outcome, how, data):
    data = data.assign(y=data["y"] + 20).drop(44)
    total = (
        data.groupby("time", as_index=False)["y"].agg(how).round(2).assign(unit="All", treated=0)
    )
    found = suspicions(f"{outcome} ~ treated | unit + time", pd.concat([data, total]))
    assert f"'All' is the {how}" in found


@pytest.mark.parametrize("blemish", ["blank", "rounded", "subtotals", "mean too", "logged"])
def test_a_total_is_seen_through_a_blemish(blemish):
    rng = np.random.default_rng(0)
    states = rng.lognormal(6, 1, (30, 1)) * rng.lognormal(0, 0.2, (30, 24))
    more = {"subtotals": [states[:9].sum(0), states[9:].sum(0)], "mean too": [states.mean(0)]}
    y = np.vstack([states.sum(axis=0), states, *more.get(blemish, [])])
    y[[3, 8], [2, 20]] *= np.nan if blemish == "blank" else 1.0
    data = long(y=y.round(-2 if blemish == "rounded" else 2), log_y=np.log(y))
    formula = f"{'log_y' if blemish == 'logged' else 'y'} ~ 1 | unit + time"
    assert "'u00' is the sum" in suspicions(formula, data)
    assert "u00" not in suspicions(formula, data[data["unit"] != "u00"])


def test_a_unit_as_large_as_all_the_others_is_no_total():
    rng = np.random.default_rng(0)
    for periods in np.resize([4, 10, 40], 60):
        sizes = np.r_[19.0, np.ones(19)][:, None]
        y = (
            sizes
            * rng.lognormal(0, 0.05 / np.sqrt(sizes), (20, periods))
            * rng.uniform(1, 2, periods)
        )
        assert not suspicions("y ~ 1 | unit + time", long(y=y))


def test_a_flat_unit_among_trends_that_cancel_is_no_total():
    for n, seed in [(5, 0), (9, 1), (25, 2)]:
        y = np.outer(np.linspace(-9, 9, n), np.arange(12))
        y += np.random.default_rng(seed).normal(0, 0.3, y.shape)
        assert not suspicions("y ~ 1 | unit + time", long(y=y))


def test_the_middle_one_of_evenly_spaced_sizes_is_no_mean():
    y = np.outer(np.arange(1, 16), 10 + np.sin(np.arange(12)))
    y += np.random.default_rng(0).normal(0, 0.001, y.shape)
    assert not suspicions("y ~ 1 | unit + time", long(y=y))


def test_time_before_unit(data):
    data = data.assign(a=data["unit"].str[1:].astype(int), b=data["time"])
    assert "| a + b?" in suspicions("y ~ treated | b + a", data)
    assert "| a + time?" in suspicions("y ~ treated | time + a", data.assign(time=data["b"] - 2000))
    assert not suspicions("y ~ treated | a + time", data.assign(a=data["a"] + 1950))


@pytest.mark.parametrize(
    "term", ["lag(y)", "lag(y, 3)", "I(lag(y) > 0)", "lag(y**2)", "before", "rescaled"]
)
def test_the_outcomes_own_lag(term, data):
    data["before"] = data.groupby("unit")["y"].shift(2)
    data["rescaled"] = np.log(data["before"] + 50) / 1000
    assert "lag of the outcome" in suspicions(f"y ~ treated + {term} | unit + time", data)
    assert not suspicions(f"x ~ treated + {term} | unit + time", data)


@pytest.mark.parametrize("mark", [".", "..", ":", "-", "NA", "n/a", "#N/A", "#DIV/0!", ".a", "—"])
@pytest.mark.parametrize("column", ["y", "x", "treated"])
def test_a_mark_for_missing_is_masked_and_named(column, mark, data):
    marked = data.assign(**{column: data[column].astype(str).mask(data.index == 35, mark)})
    with pytest.warns(pt.MissingDataWarning) as caught:
        result = pt.did(WITH_X, marked, cov_type="none")
    assert f"In {column!r}, the text {mark!r}" in str(caught[0].message)
    assert result.att == pytest.approx(pt.did(WITH_X, data.drop(35), cov_type="none").att)


@pytest.mark.parametrize("formula", [WITH_X, "I(2 * y) ~ treated + I(x.fillna(0)) | unit + time"])
def test_the_na_of_r_raises_no_warning_from_numpy(formula, data):
    for column in ("y", "x"):
        values = data[column].to_numpy(copy=True)
        values.view(np.uint64)[50] = 0x7FF00000000007A2
        data[column] = values
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pt.sdid(formula, data).event_study(2)
    assert {w.category for w in caught} == {pt.MissingDataWarning}


def test_generated_panels_raise_no_suspicion():
    for seed in range(30):
        data = generate(n=4 + seed**2, t=3 + seed % 5, starts=(2,), seed=seed, noise=seed % 3)
        assert not suspicions(WITH_X, data)
    additive = np.add.outer(np.arange(9.0), np.arange(8.0) ** 2)
    assert not suspicions("y ~ 1 | unit + time", long(y=additive))


def test_real_panels_raise_no_suspicion():
    for name, outcomes in corpus().items():
        assert not suspicions("y ~ 1 | unit + time", long(y=outcomes)), name


@pytest.mark.parametrize("kind", ["period[Y]", "str", "category"])
def test_years_of_any_type_raise_no_suspicion(data, kind):
    years = data["time"].astype(str).astype(kind)
    assert pt.did(FORMULA, data.assign(time=years), cov_type="none").warnings == ()

"""`fit_many`, its set of results, and the options that every way in declares."""

import inspect
import re
import warnings
from dataclasses import fields

import joblib
import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from panel_trop.data.formula.steps import expand
from panel_trop.fitting import signatures
from panel_trop.runtime import progress
from tests.helpers import FIXED, FORMULA, generate, public

BAR = " | unit + time"
QUICK = {"estimators": ["did"], "cov_type": "none"}


def panel(seed=0):
    data, rng = generate(n=16, t=8, starts=(5,) * 6, seed=seed), np.random.default_rng(seed + 10)
    more = {name: rng.normal(size=len(data)) for name in ("a", "b")}
    return data.assign(z=np.exp(data["y"] / 5 + rng.normal(size=len(data))), **more)


DATA = panel()
STACKED = pd.concat([DATA.assign(age="young"), panel(1).assign(age="old")])


@pytest.fixture(scope="module")
def fits():
    formula = "y + log(z) ~ treated + x + sw0(a)" + BAR
    return pt.fit_many(formula, STACKED, estimators=["did", "sdid"], split="age", reps=8, n_jobs=1)


@pytest.mark.parametrize(
    ("terms", "steps"),
    [
        ("sw(a, b)", ["a", "b"]),
        ("sw0(a, b)", ["1", "a", "b"]),
        ("csw(a, b, c)", ["a", "a + b", "a + b + c"]),
        ("csw0 (a + b, c) + x", ["1 + x", "a + b + x", "a + b + c + x"]),
        ("sw(a:b, poly(c, 2), `p, (q`)", ["a:b", "poly(c, 2)", "`p, (q`"]),
        ("sw(I(s == 'a,+'), {a + b}) - 1", ["I(s == 'a,+') - 1", "{a + b} - 1"]),
        ("sw(a, b) + sw0(c)", ["a + 1", "a + c", "b + 1", "b + c"]),
        ("`sw(a)` + my.sw(a) + answ(a)", ["`sw(a)` + my.sw(a) + answ(a)"]),
    ],
)
def test_steps_are_those_of_fixest(terms, steps):
    assert expand(f"y ~ d + {terms} | u + t") == [f"y ~ d + {step} | u + t" for step in steps]


def test_the_left_side_lists_outcomes():
    formulas = expand("log(y + 1) + `a + b` + sw(c, I(c + e)) ~ I(p | q)")
    assert formulas == [f"{y} ~ I(p | q)" for y in ("log(y + 1)", "`a + b`", "c", "I(c + e)")]


def test_each_member_is_the_single_call(fits):
    assert len(fits) == 16 and not fits.failures
    assert next(iter(fits)) == ("y", "x", "old", "did")
    for key, result in fits.items():
        formula = f"{key.outcome} ~ treated + {key.covariates}{BAR}"
        data = STACKED[STACKED["age"] == key.sample]
        assert result.params.equals(
            getattr(pt, key.estimator)(formula, data, cov_type="none").params
        )


def test_members_on_the_same_units_share_their_draws():
    data = DATA.assign(minus=-DATA["y"], total=DATA["y"] + DATA["a"])
    fits = pt.fit_many("y + minus + a + total ~ treated" + BAR, data, ["did"], reps=20)
    y, minus, a, total = (result.draws for result in fits.values())
    assert y.std() > 0.05
    np.testing.assert_allclose([-y, y + a], [minus, total], atol=1e-9)


def test_options_go_to_the_estimators_that_take_them():
    estimators = {"sdid": {}, "trop": {}, "Pooled": {"estimator": "trop", "method": "pooled"}}
    estimators |= {"Plain": "did", "mc": {"lambda_nn": 3.0, "log": True}}
    shared = {"cov_type": "none", "anticipation": 1}
    fits = DATA.trop.fit_many(FORMULA, estimators=estimators, **FIXED, **shared)
    singles = [
        pt.sdid(FORMULA, DATA, **shared),
        pt.trop(FORMULA, DATA, **FIXED, **shared),
        pt.trop(FORMULA, DATA, method="pooled", **FIXED, **shared),
        pt.did(FORMULA, DATA, **shared),
        pt.mc(FORMULA, DATA, lambda_nn=3.0, log=True, **shared),
    ]
    assert [key.estimator for key in fits] == list(estimators)
    assert [repr(result) for result in fits.values()] == [repr(result) for result in singles]
    assert len({result.att for result in singles}) == 5


def test_a_formula_sees_the_callers_names():
    def halved(values):
        return values / 2

    data = DATA.rename(columns={"z": "z + 1"})
    fits = pt.fit_many("y + halved(y) + `z + 1` ~ treated" + BAR, data, **QUICK)
    assert [key.outcome for key in fits] == ["y", "halved(y)", "z + 1"]
    assert fits.to_list()[1].att == pytest.approx(fits.to_list()[0].att / 2)


def test_a_column_named_like_a_step_has_a_key_of_its_own():
    data = DATA.rename(columns={"x": "a + b"})
    fits = pt.fit_many("y ~ treated + sw(`a + b`, a + b)" + BAR, data, **QUICK)
    assert [key.covariates for key in fits] == ["`a + b`", "a + b"]


def test_any_table_can_be_split_and_is_converted_once():
    class Foreign:
        conversions = 0

        def to_pandas(self):
            self.conversions += 1
            return STACKED

    indexed, foreign = STACKED.set_index(["unit", "age", "time"]), Foreign()
    right = pt.fit_many("y + z ~ treated" + BAR, STACKED, split="age", **QUICK).tidy()
    for data, bar in ((indexed, ""), (indexed, BAR), (indexed.to_xarray(), BAR), (foreign, BAR)):
        assert pt.fit_many("y + z ~ treated" + bar, data, split="age", **QUICK).tidy().equals(right)
    assert foreign.conversions == 1 and indexed.index.nlevels == 3


def test_members_aggregate_as_single_calls_do():
    data = STACKED.assign(w=1.0 + STACKED["a"] ** 2).drop(index=[100, 120])
    reading = {"aggregate": "sum", "row_weights": "w", "absent": "zero", "cov_type": "none"}
    for key, result in pt.fit_many("y + z ~ treated" + BAR, data, ["did"], **reading).items():
        assert repr(result) == repr(pt.did(f"{key.outcome} ~ treated{BAR}", data, **reading))


def test_a_panel_takes_several_estimators():
    made = pt.Panel.from_formula(FORMULA, DATA)
    fits = pt.fit_many(made, estimators=["did", "sc"], cov_type="none")
    assert fits["y", "", None, "sc"].att == pt.sc(made, cov_type="none").att
    with pytest.raises(pt.PanelError, match="split needs a formula"):
        pt.fit_many(made, split="age")


def test_rows_with_no_sample_get_a_warning():
    data = STACKED.assign(age=STACKED["age"].where(STACKED["unit"] != "u15"))
    with pytest.warns(pt.MissingDataWarning, match="'age' is missing in 16 rows"):
        fits = pt.fit_many(FORMULA, data, split="age", **QUICK)
    assert [result.nobs for result in fits.values()] == [120, 120]


def test_a_failure_costs_no_other_model():
    def broken(view):
        raise ZeroDivisionError("no distance")

    data = pd.concat([STACKED, DATA.assign(age="none", treated=0)])
    estimators = {"trop": {"unit_distance": broken, **FIXED}, "did": {}}
    with pytest.warns(pt.PanelTropWarning, match="4 of 6 models.*sample='none'") as caught:
        fits = pt.fit_many(FORMULA, data, estimators, "age", cov_type="none")
    assert len(caught) == 1 and caught[0].filename == __file__
    assert list(fits) == [("y", "", "old", "did"), ("y", "", "young", "did")]
    assert fits["y", "", "young", "did"].att == pt.did(FORMULA, DATA, cov_type="none").att
    assert "no distance" in fits.failures["y", "", "old", "trop"]
    assert len(fits.select(sample="none").failures) == 2
    assert ("y", "", "none", "did") not in fits
    with pytest.raises(KeyError, match="no treated cell"):
        fits["y", "", "none", "did"]


def test_a_warning_is_given_once_and_stays_on_each_member():
    data = DATA.assign(a=DATA["a"].where(DATA.index != 100))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        formula = "y ~ treated + csw0(a, b)" + BAR
        fits = pt.fit_many(formula, data, ["did", "mc"], cov_type="none", lambda_nn=1)
    assert [w.category for w in caught] == [pt.MissingDataWarning]
    assert str(caught[0].message).endswith("(For covariates='a'; covariates='a + b'.)")
    assert [len(result.warnings) for result in fits.values()] == [0, 0, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y + yy ~ treated", {}, pt.FormulaError, "no column 'yy'"),
        ("y ~ treated + sw(a, nil)", {}, pt.FormulaError, "no column 'nil'"),
        ("y ~ sw(treated, a)", {}, pt.FormulaError, "change the treatment"),
        ("y ~ treated + x:sw(a, b)", {}, pt.FormulaError, "term of its own"),
        ("y ~ treated + sw(a, sw(b, x))", {}, pt.FormulaError, "term of its own"),
        ("y ~ treated + sw(a, )", {}, pt.FormulaError, "empty step"),
        ("y ~ treated + sw(a, b", {}, pt.FormulaError, r"sw\(a, b"),
        ("y + z ~ 1", {}, pt.FormulaError, "no treatment"),
        ("y ~ treated", {"split": "agee"}, pt.FormulaError, "Did you mean 'age'"),
        ("y ~ treated", {"split": ["age"]}, pt.PanelError, "one column"),
        ("y ~ treated", {"split": None}, pt.PanelError, "must have one row"),
        ("y ~ treated", {"cluster": "nil"}, pt.FormulaError, "no column 'nil'"),
        ("y ~ treated", {"rep": 5}, TypeError, "Did you mean 'reps'"),
        ("y ~ treated", {"season": 4}, TypeError, "option of 'adaptive'"),
        ("y ~ treated", {"estimators": []}, pt.PanelError, "must be names"),
        ("y ~ treated", {"estimators": ["trop", "sdd"]}, pt.PanelError, "Did you mean 'sdid'"),
        ("y ~ treated", {"estimators": {"sc": {"cv": "loo"}}}, TypeError, "no option 'cv'"),
        ("y ~ treated", {"estimators": {"did": {}, "sc": {"reps": 0}}}, pt.PanelError, "'sc'"),
    ],
)
def test_a_mistake_is_raised_before_any_fit(formula, options, error, words, monkeypatch):
    monkeypatch.setattr(
        "panel_trop.fitting.pipeline.run", lambda *_, **__: pytest.fail("It fitted.")
    )
    with pytest.raises(error, match=words):
        pt.fit_many(formula + BAR, STACKED, **({"split": "age"} | options))


@pytest.mark.parametrize(
    "formula", ["y + z ~ treated", "y ~ treated + csw0(a)", "y ~ sw(a + b, a:x)"]
)
@pytest.mark.parametrize("way_in", [pt.trop, pt.sdid, pt.TROP.from_formula])
def test_a_single_fit_points_to_fit_many(way_in, formula):
    with pytest.raises(pt.FormulaError, match=r"pt\.fit_many"):
        way_in(formula + BAR, DATA)


def test_select_and_keys(fits):
    some = fits.select(outcome="log(z)", covariates=["x + a"], sample=("old", "young"))
    assert list(some) == [key for key in fits if key[:2] == ("log(z)", "x + a")] and len(some) == 4
    assert all(result is fits[key] for key, result in some.items())
    assert fits["y", "x", "old", "did"] is fits.to_list()[0] and "y" not in fits
    with pytest.raises(pt.PanelError, match="There are: 'old', 'young'"):
        fits.select(sample=["old", "middle"])
    with pytest.raises(KeyError, match=r"There are: 'x', 'x \+ a'"):
        fits["y", "a", "old", "did"]
    with pytest.raises(KeyError, match="use select"):
        fits["y"]


def test_tidy_stacks_the_members(fits):
    table = fits.tidy(0.9, alternative="less").set_index(
        ["outcome", "covariates", "sample", "estimator", "term"]
    )
    own = {key: result.tidy(0.9, alternative="less") for key, result in fits.items()}
    assert table.equals(pd.concat(own))


def test_only_the_effects_are_adjusted(fits):
    from statsmodels.stats.multitest import multipletests

    table = fits.tidy(adjust="holm")
    effects = table[table["term"] == "treated"]
    holm = multipletests(effects["pvalue"], method="holm")[1]
    np.testing.assert_allclose(effects["pvalue_adjusted"], holm)
    assert table["pvalue_adjusted"].count() == 16 < len(table)
    with pytest.raises(pt.PanelError, match="two-sided"):
        fits.tidy(adjust="holm", alternative="greater")


def test_arms_and_strata_pass_through():
    number = DATA["unit"].str[1:].astype(int)
    data = DATA.assign(tv=DATA["treated"] * (number < 3), on_air=DATA["treated"] * (number >= 3))
    data["region"], arms = number % 2, "arms(tv, radio=on_air)"
    formula = f"y + z ~ {arms} + sw0(a){BAR} + region:time"
    fits = pt.fit_many(formula, data, **QUICK)
    single = pt.did(f"z ~ {arms} + a{BAR}", data, within="region", cov_type="none")
    key = ("z", "a", None, "did")
    assert fits[key].params.equals(single.params) and len(fits) == 4
    gap = fits.contrast(key, key, arm=("tv", "radio"))["estimate"]
    assert gap == pytest.approx(single.params["tv"] - single.params["radio"])


@pytest.mark.parametrize("name", ["trop", "mc", "did", "sc", "difp", "sdid", "adaptive"])
def test_within_keeps_other_strata_out(name):
    region = DATA["unit"].isin(["u00", "u01", "u02", "u03", "u04", "u13", "u14", "u15"])
    shocked = DATA.assign(region=region, y=DATA["y"] + 50 * region * (DATA["time"] == 2007))
    options = {"trop": FIXED, "mc": {"lambda_nn": 1.0}}.get(name, {}) | {"cov_type": "none"}
    with warnings.catch_warnings(action="ignore", category=pt.SuspectDataWarning):
        calm, moved = (
            getattr(pt, name)(FORMULA, data, within="region", **options).att
            for data in (DATA.assign(region=region), shocked)
        )
    assert moved == pytest.approx(calm, abs=1e-3)


def test_a_triple_difference_is_that_of_the_three_way_regression():
    formula, data = "incidence ~ mandate | state + year", public("vaccine")
    with warnings.catch_warnings(action="ignore", category=pt.PanelTropWarning):
        fits = pt.fit_many(formula, data, ["did"], "age", reps=10)
    young, old = fits.select(sample="20-24"), fits.select(sample="30-34")
    assert fits.contrast(young, old)["estimate"] == pytest.approx(1.776371, abs=1e-6)
    with pytest.raises(pt.PanelError, match="Also select by sample"):
        fits.contrast(young, fits)


def test_maketables_takes_the_set(fits):
    import maketables

    assert maketables.ETable(fits).df.equals(maketables.ETable(list(fits.values())).df)


def test_workers_change_no_number():
    from distributed import Client, LocalCluster

    def numbers(**options):
        formula = "y + z ~ treated" + BAR
        return pt.fit_many(formula, DATA, method="pooled", reps=45, **FIXED, **options).tidy()

    local = numbers(n_jobs=1)
    where = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    assert numbers(n_jobs=3).equals(local)
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **where) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        assert numbers().equals(local)
        assert cluster.scheduler.n_tasks > 0


def test_there_is_one_bar_and_it_fills(monkeypatch):
    drawn = []
    monkeypatch.setattr(progress.Progress, "_draw", lambda p: drawn.append((p, p._done / p._total)))
    pt.fit_many("y + z + a ~ treated" + BAR, DATA, ["did"], reps=10, progress=True)
    bars, filled = zip(*drawn, strict=True)
    assert len(set(bars)) == 1 and list(filled) == sorted(filled)
    assert filled[0] <= 1 / 3 and filled[-1] == pytest.approx(1.0)
    pt.did(FORMULA, DATA, reps=10, progress=True)
    assert drawn[-1][0] is not bars[0]


WAYS_IN = [pt.trop, pt.did, pt.mc, pt.sc, pt.difp, pt.sdid, pt.adaptive, pt.fit_many, pt.TROP]
WAYS_IN += [
    pt.TROP.fit,
    pt.TROP.from_formula,
    DATA.trop.fit,
    DATA.trop.adaptive,
    DATA.trop.fit_many,
]


@pytest.mark.parametrize("way_in", WAYS_IN, ids=lambda way: way.__qualname__)
def test_help_explains_each_option_and_no_other(way_in):
    explained = re.findall(r"(?m)^(\w+) : .+\n    \S", inspect.getdoc(way_in))
    assert explained == [name for name in inspect.signature(way_in).parameters if name != "self"]


def test_every_field_of_a_group_is_an_option():
    names = {field.name for group in signatures.GROUPS for field in fields(group)}
    assert names <= inspect.signature(pt.trop).parameters.keys()


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("y - z", r"Write I\(y - z\)"),
        ("y + z - a", "not read as arithmetic"),
        ("log(z) + 1", r"Write I\(log\(z\) \+ 1\)"),
        ("y +", "no outcome beside it"),
        ("sw0(y, z)", "is for covariates"),
        ("csw(y, z)", "is for covariates"),
    ],
)
def test_the_left_side_is_never_read_as_less_than_it_says(left, message):
    with pytest.raises(pt.FormulaError, match=message):
        pt.fit_many(f"{left} ~ treated" + BAR, DATA, **QUICK)
    assert len(expand("I(y - z) + `a-b` ~ treated - 1" + BAR)) == 2


def test_a_sample_and_covariates_are_selected_as_they_would_be_typed():
    data = STACKED.assign(wave=pd.to_datetime(np.where(STACKED["age"] == "old", "2020", "2021")))
    fits = pt.fit_many("y ~ treated + sw0(a + b)" + BAR, data, split="wave", **QUICK)
    (key,) = fits.select(sample="2021-01-01", covariates="a+b")
    assert key[1:3] == ("a + b", pd.Timestamp("2021-01-01"))


def test_an_array_from_outside_the_data_is_not_cut_by_split():
    outside = STACKED["a"].to_numpy()  # noqa: F841
    with pytest.raises(pt.FormulaError, match="make any other array a column"):
        pt.fit_many("y ~ treated + I(outside)" + BAR, STACKED, split="age", **QUICK)


def test_a_fit_and_a_panel_read_the_data_with_the_same_defaults():
    of_panel = inspect.signature(pt.Panel.from_formula).parameters
    of_fit = inspect.signature(pt.fit_many).parameters
    for name in of_panel.keys() - {"formula", "data"}:
        assert of_fit[name].default == of_panel[name].default, name

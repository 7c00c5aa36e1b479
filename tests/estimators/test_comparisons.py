"""DID's base period and control group, and the terms baseline(x)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, STAGGERED_JOBS, data_file, generate, public, wide

QUICK = {"n_jobs": 1, "progress": False}
POINT = QUICK | {"cov_type": "none"}
STARTS = (3,) * 5 + (5,) * 5 + (7,) * 5
BASELINE = "y ~ treated + baseline(x) | unit + time"
MEDICAID = "rate ~ adopted(expansion) | county + year"
pytestmark = pytest.mark.filterwarnings(
    "ignore::panel_trop.MissingDataWarning", "ignore::panel_trop.exceptions.TreatedCellsLostWarning"
)


def staggered(seed=0, missing=0.0):
    data = generate(n=30, t=9, starts=STARTS, seed=seed)
    rng = np.random.default_rng(seed)
    data["w"] = rng.uniform(1.0, 9.0, len(data))
    data["region"] = np.repeat(np.arange(30) % 2, 9)
    data.loc[(rng.random(len(data)) < missing) & (data["time"] > 2000), "y"] = np.nan
    return data


def by_hand(data, never, anticipation=0, within=False, adjusted=False):
    """Return each treated unit's comparison in every period, one at a time."""
    y, weights, region, x = (wide(data, name) for name in ("y", "w", "region", "x"))
    starts = np.r_[STARTS, [99] * 15] - anticipation
    design = np.column_stack([np.ones(30), x[:, 0]])[:, : 1 + adjusted]
    effects = np.full((15, 9), np.nan)
    for i, t in np.ndindex(effects.shape):
        base = np.flatnonzero(~np.isnan(y[i, : starts[i]]))[-1]
        changes = y[:, t] - y[:, base]
        others = (starts > (50 if never else max(t, starts[i]))) & ~np.isnan(changes)
        others &= (region[:, 0] == region[i, 0]) | (not within)
        root = np.sqrt(weights[others, t])
        slopes = np.linalg.lstsq(design[others] * root[:, None], changes[others] * root)[0]
        effects[i, t] = changes[i] - design[i] @ slopes
    return effects


@pytest.mark.parametrize("group", ["never", "not_yet"])
@pytest.mark.parametrize(
    "variant", [{}, {"anticipation": 1}, {"within": True}, {"adjusted": True}], ids=str
)
def test_cells_are_two_period_comparisons(group, variant):
    data = staggered(missing=0.1)
    result = pt.did(
        BASELINE if "adjusted" in variant else FORMULA,
        data,
        base_period="last",
        control_group=group,
        weights="w",
        anticipation=variant.get("anticipation", 0),
        within="region" if "within" in variant else None,
        **POINT,
    )
    right = by_hand(data, group == "never", **variant)[wide(data, "treated")[:15] == 1]
    assert_allclose(result.cell_effects, right[~np.isnan(right)])


@pytest.mark.parametrize("group", ["never", "not_yet"])
def test_leads_are_measured_from_the_base_period(group):
    data = staggered()
    data["w"] = 1.0
    result = pt.did(FORMULA, data, base_period="last", control_group=group, **POINT)
    cells = pd.Series(by_hand(data, group == "never").ravel())
    right = cells.groupby((np.arange(9) - np.array(STARTS)[:, None]).ravel()).mean()
    assert_allclose(result.event_study(7)["estimate"], right, atol=1e-12)


def test_never_treated_with_all_periods_fits_each_cohort_apart():
    data = staggered()
    effects = pt.did(FORMULA, data, control_group="never", **POINT).cell_effects
    alone = data[data["unit"].between("u05", "u09") | (data["unit"] >= "u15")]
    right = pt.did(FORMULA, alone, **POINT).cell_effects
    assert_allclose(effects[right.index], right)


def test_what_has_no_meaning_is_refused():
    data = staggered()
    off = data.assign(treated=data["treated"] * (data["time"] != 2007))
    with pytest.raises(pt.PanelError, match="base_period='last' needs a treatment that stays on"):
        pt.did(FORMULA, off, base_period="last", **POINT)
    with pytest.raises(pt.PanelError, match="needs never-treated"):
        pt.did(FORMULA, data[data["unit"] < "u15"], control_group="never", **POINT)
    with pytest.raises(pt.PanelError, match="control_group='nevertreated' is not known"):
        pt.did(FORMULA, data, control_group="nevertreated")


@pytest.mark.parametrize(("group", "right"), [("never", -0.039951), ("not_yet", -0.039764)])
def test_teen_jobs(group, right):
    data = public("teen_jobs")
    result = pt.did(STAGGERED_JOBS, data, base_period="last", control_group=group, **POINT)
    assert result.att == pytest.approx(right, abs=1e-6)


def test_medicaid():
    data = pd.read_csv(data_file("data", "medicaid.csv.gz"))
    options = {"weights": "adults_2013", "base_period": "last"}
    result = pt.did(MEDICAID, data, reps=300, **options, **QUICK)
    assert result.att == pytest.approx(0.028641, abs=1e-6)
    mean = result.event_study(window=(0, 5), average=True).loc["after"]
    assert mean["estimate"] == pytest.approx(0.086769, abs=1e-6)
    assert mean["std_error"] == pytest.approx(1.92, rel=0.1)
    never = pt.did(MEDICAID, data, control_group="never", **options, **POINT)
    assert never.att == pytest.approx(0.488114, abs=1e-6)
    terms = "".join(f"+ baseline({x}) " for x in ("female", "white", "hispanic", "unemployment"))
    adjusted = pt.did(MEDICAID.replace("|", f"{terms}|"), data, weights="adults_2013", **POINT)
    assert adjusted.att == pytest.approx(-4.773371, abs=1e-6)


@pytest.mark.parametrize("within", [None, "region"])
def test_baseline_is_its_interactions_with_the_periods(within):
    data = staggered(missing=0.1).sample(frac=1.0, random_state=0)
    data["kind"] = np.where(data["unit"].str[1:].astype(int) % 3 == 0, "a", "b")
    data["z"] = np.random.default_rng(1).normal(size=len(data))
    data["first"] = data["unit"].map(data[data["time"] == 2000].set_index("unit")["x"])
    columns = {}
    for year in range(2001, 2009):
        columns[f"x{year}"] = data["first"] * (data["time"] == year)
        columns[f"b{year}"] = (data["kind"] == "b") * (data["time"] == year) * 1.0
    options = QUICK | {"weights": "w", "within": within, "reps": 5}
    spelt = f"y ~ treated + z + {' + '.join(columns)} | unit + time"
    right = pt.did(spelt, data.assign(**columns), **options | POINT)
    result = pt.did("y ~ treated + z + baseline(x) + baseline(kind) | unit + time", data, **options)
    assert_allclose(result.cell_effects, right.cell_effects)
    assert_allclose(result.params, right.params[["treated", "z"]])
    assert str(result.summary).count("baseline(x)") == 1


@pytest.mark.parametrize(
    ("fit", "options"),
    [(pt.did, {}), (pt.sc, {}), (pt.sdid, {}), (pt.adaptive, {}), (pt.trop, FIXED)],
)
def test_a_trend_in_the_baseline_changes_no_estimator(fit, options, tmp_path):
    data = staggered()
    first = data.groupby("unit")["x"].transform("first")
    moved = data.assign(y=data["y"] + first * (data["time"] - 2004) ** 3)
    result = fit(BASELINE, moved, **POINT, **options)
    assert result.att == pytest.approx(fit(BASELINE, data, **POINT, **options).att, abs=1e-3)
    result.save(tmp_path / "fit.nc")
    loaded = pt.load(tmp_path / "fit.nc")
    assert_allclose(loaded.event_study(2)["estimate"], result.event_study(2)["estimate"], 1e-6)


def test_baseline_refusals_and_the_pointer_to_it():
    data = staggered()
    data["trait"] = data.groupby("unit")["x"].transform("first")
    with pytest.warns(pt.DroppedCovariateWarning, match=r"inside baseline\(\.\.\.\)"):
        pt.did("y ~ treated + trait | unit + time", data, **POINT)
    with pytest.raises(pt.FormulaError, match="mixes baseline"):
        pt.did("y ~ treated + baseline(x):w | unit + time", data, **POINT)
    late = data.assign(x=data["x"].mask((data["unit"] == "u00") & (data["time"] < 2003)))
    with pytest.raises(pt.PanelError, match="no value before treatment in 'u00'"):
        pt.did(BASELINE, late, **POINT)
    with pytest.raises(pt.PanelError, match="are not determined"):
        pt.did(BASELINE, data.assign(x=1.0 * (data["unit"] < "u05")), **POINT)


def test_a_placebo_counts_how_far_the_baseline_extrapolates():
    """With independent noise, the variance is that of the regression's prediction."""
    data = generate(n=64, t=6, starts=(3,) * 4, factors=0.0, noise=1.0)
    data["x"] += 12.0 * (data["unit"] < "u04")
    result = pt.did(BASELINE, data, cov_type="placebo", reps=100, **QUICK)
    x = wide(data, "x")[:, 0]
    leverage = (x[:4].mean() - x[4:].mean()) ** 2 / (60 * x[4:].var())
    right = np.sqrt(2 / 3 * (1 / 4 + 1 / 60 + leverage))
    assert result.std_errors.iloc[0] == pytest.approx(right, rel=0.25)

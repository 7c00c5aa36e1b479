import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import panel_trop as pt
from panel_trop.inference.intervals import stepdown
from tests.helpers import FORMULA, OFF, generate, long, public

QUICK = {"reps": 30, "n_jobs": 1}


def two_outcomes(treated):
    data = generate(n=20, starts=[7] * treated)
    other = data["y"] + generate(n=20, starts=[7] * treated, seed=1, effect=2.0)["y"]
    return data.assign(z=other, gap=data["y"] - other, pair=data["unit"].str[1:].astype(int) // 2)


def test_the_triple_difference_of_the_vaccine_mandate():
    data = public("vaccine").query("age in ('20-24', '30-34')")
    fits = pt.fit_many("incidence ~ mandate | state + year", data, ["did"], split="age")
    found = fits.contrast(fits.select(sample="20-24"), fits.select(sample="30-34"))
    assert found["estimate"] == pytest.approx(1.776371, abs=1e-6)


@pytest.mark.parametrize(
    ("treated", "options"),
    [
        (2, {"cov_type": "placebo"}),
        (4, {"cov_type": "placebo", "cluster": "pair"}),
        (8, {}),
        (8, {"cov_type": "jackknife"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Before treatment the treated units")
def test_a_contrast_of_outcomes_is_the_fit_of_their_difference(treated, options):
    formula = "y + z + gap ~ treated | unit + time"
    fits = pt.fit_many(formula, two_outcomes(treated), ["did"], **QUICK, **options)
    y, z, gap = fits
    assert fits.contrast(y, z).tolist() == pytest.approx(fits[gap].tidy().iloc[0].tolist())


@pytest.mark.parametrize("treated", [2, 8])
def test_one_estimate_under_two_seeds_does_not_differ_from_itself(treated):
    estimators = {"did": {}, "other": {"estimator": "did", "seed": 1}}
    fits = pt.fit_many(FORMULA, two_outcomes(treated), estimators, **QUICK)
    assert fits.contrast(*fits)["std_error"] == pytest.approx(0.0, abs=1e-7)


def test_draws_of_two_kinds_are_paired_and_keep_their_own_sizes():
    estimators = {"did": {}, "other": {"estimator": "did", "cov_type": "placebo"}}
    fits = pt.fit_many(FORMULA, two_outcomes(2), estimators, **QUICK)
    a, b = (result.std_errors.iloc[0] for result in fits.values())
    assert fits.contrast(*fits)["std_error"] == pytest.approx(abs(a - b), rel=1e-4)


def two_groups(n_treated):
    """Two groups in each of 26 regions, which share most of their noise."""
    rng = np.random.default_rng(5)
    shocks = 3 * rng.normal(size=(26, 24))
    on = np.outer(np.arange(26) < n_treated, np.arange(24) >= 20)
    parts = [long(y=shocks + 0.4 * rng.normal(size=on.shape), treated=on) for _ in range(2)]
    return pd.concat(part.assign(group=k) for k, part in enumerate(parts))


@pytest.mark.parametrize("estimator", ["did", "sdid", "trop", "adaptive"])
@pytest.mark.parametrize(("n_treated", "absent"), [(1, "u25"), (3, "u10"), (9, "u25"), (9, "u02")])
def test_fits_that_share_only_some_units_stay_paired(estimator, n_treated, absent):
    data = two_groups(n_treated)
    data = data[(data["unit"] != absent) | (data["group"] == 0)]
    own = {estimator: OFF | {"lambda_time": 0.1} if estimator == "trop" else {}}
    fits = pt.fit_many(FORMULA, data, own, split="group", reps=30, n_jobs=1)
    found = fits.contrast(*fits)
    assert found.attrs["draws"] == "shared"
    assert 0 < found["std_error"] < 0.45 * fits.tidy()["std_error"].sum()
    assert fits.tidy(adjust="romano-wolf")["pvalue_adjusted"].notna().all()


def test_a_unit_that_one_fit_lacks_adds_its_own_noise_to_a_contrast():
    data = two_groups(9)
    data = data[(data["unit"] != "u25") | (data["group"] == 0)]
    fits = pt.fit_many(FORMULA, data, ["did"], split="group", reps=300, n_jobs=1)
    # The shared shocks cancel, but for those of one control in 17.
    change = 1 / 4 + 1 / 20
    right = np.sqrt(change * (0.16 * (2 / 9 + 1 / 16 + 1 / 17) + 9 * (1 / 16 - 1 / 17)))
    assert fits.contrast(*fits)["std_error"] == pytest.approx(right, rel=0.35)


def test_other_units_are_independent_and_other_controls_are_said():
    first, second = two_outcomes(2), generate(n=20, starts=[7] * 2, seed=2)

    def errors(other):
        data = pd.concat([first.assign(part=0), other.assign(part=1)])
        fits = pt.fit_many(FORMULA, data, ["did"], split="part", **QUICK)
        return fits.contrast(*fits)["std_error"], fits.tidy()["std_error"]

    found, own = errors(second.assign(unit=second["unit"] + "b"))
    assert found == pytest.approx(np.hypot(*own))
    with pytest.warns(pt.InferenceWarning, match="some units in common"):
        found, own = errors(
            second.assign(unit=second["unit"].str.replace(r"u(?!0[01])", "v", regex=True))
        )
    assert found == pytest.approx(own.sum())


@pytest.mark.parametrize("seed", range(3))
def test_the_stepdown_lies_between_no_adjustment_and_holm(seed):
    p = np.random.default_rng(seed).random(5) ** 3
    holm, members = multipletests(p, method="holm")[1], np.arange(5)
    assert stepdown(np.r_[p, np.nan])[:5] == pytest.approx(holm)
    assert stepdown(p, [(members, np.ones((5, 5)))]) == pytest.approx(p, abs=0.01)
    sidak = multipletests(p, method="holm-sidak")[1]
    assert stepdown(p, [(members, np.eye(5))]) == pytest.approx(sidak, abs=0.01)
    links = np.full((5, 5), 0.6) + 0.4 * np.eye(5)
    found, cut = stepdown(p, [(members, links)]), np.full(5, stats.norm.isf(p.min() / 2))
    inside = stats.multivariate_normal(cov=links, seed=0).cdf(cut, lower_limit=-cut)
    assert found.min() == pytest.approx(1.0 - inside, abs=0.01)
    assert (p <= found).all() and (found <= holm + 1e-12).all()


def test_a_contrast_sees_outcomes_that_part_more_in_the_treated_units():
    data = generate(n=30, t=30, starts=[25] * 3, noise=10.0)
    gap = data["x"] * np.where(data["unit"] < "u03", 2.5, 1.0)
    data = data.assign(z=data["y"] - gap, gap=gap)
    fits = pt.fit_many("y + z + gap ~ treated | unit + time", data, ["did"])
    y, z, direct = fits
    ratio = fits.contrast(y, z)["std_error"] / fits[direct].std_errors.iloc[0]
    # Each outcome is studentized by its own estimate of noise, which parts them a little more.
    assert 0.75 < ratio < 2.0


@pytest.mark.parametrize("left", ["y - x", "(y - x)", "log(y + 30) - x"])
def test_a_difference_before_the_tilde_is_refused(left):
    with pytest.raises(pt.FormulaError, match=r"I\(a - b\)"):
        pt.did(f"{left} ~ treated | unit + time", generate())


@pytest.mark.parametrize("left", ["I(y - x)", "{y - x}", "np.abs((y - x) * (-2))", "`y-x`"])
def test_a_difference_inside_a_term_is_not(left):
    data = generate().assign(**{"y-x": lambda d: d["y"] - d["x"]})
    assert np.isfinite(pt.did(f"{left} ~ treated | unit + time", data, cov_type="none").att)

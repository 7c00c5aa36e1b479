import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import panel_trop as pt
from panel_trop.inference.multiplicity import stepdown
from tests.helpers import FORMULA, generate, public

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
def test_a_contrast_of_outcomes_is_the_fit_of_their_difference(treated, options):
    formula = "y + z + gap ~ treated | unit + time"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("panel_trop.inference.noise._MATERIAL", np.inf)
        fits = pt.fit_many(formula, two_outcomes(treated), ["did"], **QUICK, **options)
        y, z, gap = fits
        assert fits.contrast(y, z).tolist() == pytest.approx(fits[gap].tidy().iloc[0].tolist())


def test_draws_of_other_kinds_or_seeds_are_paired_by_drawing_again():
    estimators = {"did": {}, "other": {"estimator": "did", "seed": 1, "cov_type": "studentized"}}
    fits = pt.fit_many(FORMULA, two_outcomes(2), estimators, **QUICK)
    a, b = (result.std_errors.iloc[0] for result in fits.values())
    assert fits.contrast(*fits)["std_error"] == pytest.approx(abs(a - b), rel=1e-4)


def test_other_units_are_independent_and_some_common_ones_are_said():
    first, second = two_outcomes(8), generate(n=20, starts=[7] * 8, seed=2)

    def errors(other):
        data = pd.concat([first.assign(part=0), other.assign(part=1)])
        fits = pt.fit_many(FORMULA, data, ["did"], split="part", **QUICK)
        return fits.contrast(*fits)["std_error"], fits.tidy()["std_error"]

    found, own = errors(second.assign(unit=second["unit"] + "b"))
    assert found == pytest.approx(np.hypot(*own))
    with pytest.warns(pt.InferenceWarning, match="some units in common"):
        found, own = errors(second[second["unit"] != "u19"])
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


@pytest.mark.parametrize("cov_type", ["auto", "studentized"])
def test_a_contrast_sees_outcomes_that_part_more_in_the_treated_units(cov_type):
    data = generate(n=30, t=30, starts=[25] * 3, noise=10.0)
    gap = data["x"] * np.where(data["unit"] < "u03", 2.5, 1.0)
    data = data.assign(z=data["y"] - gap, gap=gap)
    fits = pt.fit_many("y + z + gap ~ treated | unit + time", data, ["did"], cov_type=cov_type)
    y, z, direct = fits
    ratio = fits.contrast(y, z)["std_error"] / fits[direct].std_errors.iloc[0]
    # Each outcome is studentized by its own estimate of noise, which parts them a little more.
    assert 0.75 < ratio < (1.25 if cov_type == "auto" else 2.0)


@pytest.mark.parametrize("left", ["y - x", "(y - x)", "log(y + 30) - x"])
def test_a_difference_before_the_tilde_is_refused(left):
    with pytest.raises(pt.FormulaError, match=r"I\(a - b\)"):
        pt.did(f"{left} ~ treated | unit + time", generate())


@pytest.mark.parametrize("left", ["I(y - x)", "{y - x}", "np.abs((y - x) * (-2))", "`y-x`"])
def test_a_difference_inside_a_term_is_not(left):
    data = generate().assign(**{"y-x": lambda d: d["y"] - d["x"]})
    assert np.isfinite(pt.did(f"{left} ~ treated | unit + time", data, cov_type="none").att)

"""Tuning on a large panel, where candidates are screened, and compared on a sample of the cells."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from panel_trop.estimators.layout import hidden_together
from panel_trop.estimators.sample import plain_sample
from panel_trop.estimators.trop import Trop
from panel_trop.options import Lambdas
from panel_trop.solver.batch import EXACT, RESAMPLING
from panel_trop.tuning import margins, screening
from panel_trop.tuning.sampling import PrioritySample, runs_of
from tests.helpers import FORMULA, WITH_X, data_file, generate, packed_solves


def point(data, **options):
    return pt.trop(FORMULA, data, cov_type="none", **options)


def uneven(seed):
    data = generate(n=90, t=18, starts=(14, 15), seed=seed, factors=0)
    rng, unit = np.random.default_rng(seed), data["unit"].str[1:].astype(int)
    drift = rng.normal(size=(90, 2)) @ rng.normal(size=(2, 18)).cumsum(axis=1)
    return data.assign(y=data["y"] * rng.lognormal(size=90)[unit] + 0.3 * drift.ravel())


@pytest.fixture(scope="module")
def tuned():
    return pt.trop(FORMULA, uneven(0), reps=2, n_jobs=1)  # with draws, which share its memory


def test_the_choice_scores_as_well_as_with_every_cell_scored(tuned, monkeypatch):
    monkeypatch.setattr("panel_trop.tuning.search.LARGE", np.inf)
    table = tuned.tuning
    assert table["score"].min() <= 1.01 * point(uneven(0)).tuning["score"].min()
    assert table["n_cells"].min() < 100 and (table.dropna()["n_cells"] == 600).all()


def test_the_winner_holds_against_its_neighbours_whatever_the_screen_says(monkeypatch):
    """The screen is made to end at too large a λ_nn."""
    data = generate(n=45, t=36, starts=(33,), factors=6)
    fair = point(data, lambda_unit=0).tuning["score"].min()
    monkeypatch.setattr(screening, "_screened", lambda _: ([(0, 0, 1)], []))
    monkeypatch.setattr(screening, "_WITH_UNITS", ())
    monkeypatch.setattr(screening._Walker, "settle", lambda _, best: best)
    assert point(data, lambda_unit=0).tuning["score"].min() <= 1.03 * fair
    monkeypatch.setattr(screening, "_OVERRULING", 1.0)
    assert point(data, lambda_unit=0).tuning["score"].min() > 1.03 * fair


def test_the_reported_score_is_that_of_exact_leave_one_out(tuned):
    grids = {f"lambda_{name}": [value] for name, value in tuned.lambdas._asdict().items()}
    exact = point(uneven(0), cv_cells=600, **grids).tuning["score"].item()
    assert tuned.tuning["score"].min() == pytest.approx(exact, rel=0.005)


@pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")
@pytest.mark.parametrize("shape", [(98, 16), (32, 49)])
def test_the_score_of_packed_solves_is_that_of_single_ones(shape):
    """The panel is staggered, has a covariate, and is just large enough with its missing cells."""
    data = generate(*shape, starts=shape[1] - np.array([4, 2])).sample(frac=0.995, random_state=0)
    data["y"] += 2 * data["x"]
    with packed_solves() as finished:
        found = pt.trop(WITH_X, data, cov_type="none")
    grids = {f"lambda_{name}": [value] for name, value in found.lambdas._asdict().items()}
    with packed_solves() as none:
        exact = pt.trop(WITH_X, data, cov_type="none", cv_cells=600, **grids).tuning["score"]
    assert found.lambdas.nn < np.inf and sum(finished) > 100 and not none
    assert found.tuning["score"].min() == pytest.approx(exact.item(), rel=0.005)


def test_no_effect_or_draw_is_packed():
    data = generate(n=110, t=14, starts=(12, 12))
    with packed_solves() as finished:
        result = pt.trop(FORMULA, data, lambda_time=0.2, lambda_unit=0.3, lambda_nn=2, reps=16)
    assert result.cov_type == "placebo" and result.diagnostics()["rank"] > 0 and not finished


@pytest.mark.parametrize("rate", [0.4, 1.6])
def test_loose_solves_do_not_flatter_the_winner_on_a_smooth_panel(rate):
    rng, treated = np.random.default_rng(1), np.zeros((40, 40), bool)
    treated[0, -2:], sizes = True, rng.lognormal(sigma=1.5, size=(40, 1))
    y = rng.normal(size=(40, 1)) * np.arange(40) + 0.1 * rng.normal(size=(40, 40)).cumsum(axis=1)
    panel = pt.Panel.from_arrays(sizes * y, treated)
    options = {"cov_type": "none", "lambda_time": rate, "lambda_unit": 0}
    found = pt.trop(panel, **options)
    exact = pt.trop(panel, lambda_nn=[found.lambdas.nn], cv_cells=600, **options).tuning["score"]
    assert found.lambdas.nn < np.inf
    assert found.diagnostics()["cv_rmse"] ** 2 == pytest.approx(exact.item(), rel=0.002)


def test_flat_time_weights_are_found_where_steep_ones_screen_better():
    path = data_file("corpus", "log_admissions.csv")
    y = pd.read_csv(path, index_col=0).to_numpy(float)[:, :-10]
    treated = np.zeros(y.shape, bool)
    treated[0, -1] = True
    assert pt.trop(pt.Panel.from_arrays(y, treated), cov_type="none").lambdas.time < 0.5


@pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")
def test_unit_weights_are_found_where_they_help_only_at_a_low_rank():
    path = data_file("series", "juice_stores.csv")
    y = pd.read_csv(path).pivot(index="unit", columns="period", values="price").to_numpy()
    treated = np.zeros((40, 60), bool)
    treated[0, -1] = True
    panel = pt.Panel.from_arrays(y[:40, 30:90], treated)
    free, without = (pt.trop(panel, cov_type="none", lambda_unit=u) for u in (None, 0))
    assert free.tuning["score"].min() < 0.985 * without.tuning["score"].min()


def test_sensitivity_scores_the_near_candidates_that_the_search_dropped(tuned):
    table, dropped = tuned.sensitivity(), tuned.tuning.query("score.isna()")
    near = table.filter(like="near", axis=0)
    found = near.merge(dropped.drop(columns="score"))
    assert len(found) and (near["score"] <= 1.1 * table.loc["chosen", "score"]).all()
    grids = {name: [value] for name, value in found.iloc[0, :3].items()}
    exact = point(uneven(0), cv_cells=600, **grids).tuning["score"].item()
    assert found["score"].iloc[0] == pytest.approx(exact, rel=0.01)
    assert table["score"].notna().all()


def test_workers_names_scale_and_treated_outcomes_change_nothing(tuned):
    data = uneven(0)
    other = data.assign(y=1e3 * data["y"] + 1e5 * data["treated"], unit=data["unit"].str[::-1])
    pd.testing.assert_frame_equal(tuned.tuning, point(data, n_jobs=2).tuning, check_exact=True)
    assert (point(other[::-1]).att - 1e5) / 1e3 == pytest.approx(tuned.att, abs=1e-5)


@pytest.mark.parametrize(
    "given",
    [{"lambda_time": 0.8}, {"lambda_unit": 2.0}, {"lambda_time": 0, "lambda_nn": [30, np.inf]}],
)
@pytest.mark.filterwarnings("ignore::panel_trop.TuningWarning")
def test_only_given_values_are_tried(given):
    table = point(uneven(1), **given).tuning
    assert all(set(table[name]) == set(np.ravel(values)) for name, values in given.items())


def test_a_slow_candidate_must_win_by_its_margin_and_the_summary_says_so(monkeypatch):
    data = generate(n=90, t=18, starts=(14, 15))
    monkeypatch.setattr(margins, "VERY_SLOW", 0.0)
    clear = point(data)
    assert clear.lambdas.nn < np.inf and "cv_cells=600" not in str(clear.summary)
    monkeypatch.setattr(margins, "SLOW", 0.0)
    monkeypatch.setattr(margins, "_NEAR_TIE", 50.0)
    quick = point(data)
    assert quick.lambdas.nn == np.inf and "cv_cells=600" in str(quick.summary)


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_an_outcome_that_the_fixed_effects_fit_gets_the_simplest_model(spread):
    data = generate(n=90, t=18)
    y = 3.0 + spread * (np.sin(data["time"]) + np.sqrt(data["unit"].str[1:].astype(int)))
    assert point(data.assign(y=y)).lambdas == (0, 0, np.inf)


@pytest.mark.parametrize("shape", [(160, 10), (30, 60)])
@pytest.mark.parametrize("lambdas", [Lambdas(0.9, 0.0, np.inf), Lambdas(0.9, 0.0, 2.0)])
@pytest.mark.parametrize("firsts", [[0, 3], [0, 1, 2, 3, 4]])
def test_cells_hidden_together_are_predicted_as_if_they_were_treated(shape, lambdas, firsts):
    y = np.random.default_rng(0).normal(size=shape).cumsum(axis=1)
    sample = plain_sample(y, np.zeros(shape, bool))
    cells, expected = np.array([[1, 4], [7, 4], [9, 4], [2, 6], [7, 6]]), []
    for own in np.split(cells, firsts[1:]):
        hidden = np.zeros(shape, bool)
        hidden[tuple(own.T)] = True
        fit = Trop(lambdas=lambdas).fit(plain_sample(y, hidden), detailed=True)
        expected += list(fit.counterfactual[tuple(own.T)])
    problems = hidden_together(sample, cells, np.array(firsts))
    problems.lambdas[:] = lambdas.unit, lambdas.time, lambdas.nn
    for accuracy, tolerance in (EXACT, 1e-3), (RESAMPLING, 1e-2):
        found = Trop().solve(sample, problems, accuracy).fitted
        np.testing.assert_allclose(found, expected, atol=tolerance)


def test_a_run_hides_few_of_a_periods_units_and_no_noisy_cell():
    rng = np.random.default_rng(0)
    periods, sizes = np.sort(rng.integers(0, 20, 200)), np.ones(200)
    sizes[::50], n_units = 40.0, np.where(np.arange(20) < 5, 13, 150)
    runs = runs_of(periods, sizes, n_units)
    hidden = pd.crosstab(runs, periods)
    assert (hidden.max() <= n_units / 6).all() and len(hidden) < 60
    assert (np.bincount(runs)[runs[::50]] == 1).all()


def test_each_stage_estimates_the_total_without_bias_and_knows_its_error():
    rng = np.random.default_rng(0)
    sizes, index = rng.lognormal(size=120), np.arange(120)
    values, found = sizes * rng.normal(1.0, 1.0, 120), []
    for seed in range(400):
        order = PrioritySample.draw(np.column_stack([index, index]), sizes, index // 2, 15, seed)
        terms, everything = (order.terms(values[order.cells[:, 0]], stage) for stage in (0, 2))
        assert everything.sum() == pytest.approx(values.sum())
        found.append((terms.sum(), order.standard_error(terms, 0)))
    totals, errors = np.array(found).T
    assert totals.mean() == pytest.approx(values.sum(), abs=3 * totals.std() / 20)
    assert 0.9 < np.sqrt(np.mean(errors**2)) / totals.std() < 1.6


def test_a_candidate_that_wins_at_the_last_gets_its_own_descent(monkeypatch):
    """The first comparison of all the finalists is made to end at a poor λ_nn."""
    data, settle, calls = (
        generate(n=45, t=36, starts=(33,), factors=6),
        screening._Walker.settle,
        [],
    )
    fair = point(data, lambda_unit=0).tuning["score"].min()

    def upset(walker, best):
        calls.append(best)
        return (best[0], 0, 1) if len(calls) == 1 else settle(walker, best)

    monkeypatch.setattr(screening._Walker, "settle", upset)
    assert point(data, lambda_unit=0).tuning["score"].min() <= 1.01 * fair
    assert len(calls) > 1 and calls[1][2] > 1

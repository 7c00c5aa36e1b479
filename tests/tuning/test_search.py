import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panel_trop as pt
from panel_trop.solver.batch import Accuracy
from tests.helpers import FORMULA, POINT, SMOKING, WITH_X, generate


@pytest.mark.parametrize(
    ("lambdas", "score"),
    [
        ((0, 0, np.inf), 148.537),
        ((0.3, 0.05, np.inf), 23.9330),
        ((0, 0, 100), 31.3068),
        ((0.1, 0.02, 20), 19.4872),
    ],
)
def test_the_exact_leave_one_out_scores(lambdas, score):
    grids = {f"lambda_{k}": [v] for k, v in zip(("time", "unit", "nn"), lambdas, strict=True)}
    options = {"cv": "loo", "cv_cells": "all", "cov_type": "none"}
    result = pt.trop(SMOKING, pt.datasets.load_prop99(), **options, **grids)
    assert result.tuning[["score", "n_cells"]].values.tolist() == [
        [pytest.approx(score, rel=1e-3), 1197]
    ]


def test_the_default_on_proposition_99(smoking):
    best = smoking.tuning.loc[smoking.tuning["score"].idxmin()]
    assert tuple(best.iloc[:3]) == smoking.lambdas and smoking.lambdas.time > 1
    assert re.search(r"Tuning: +placebo", str(smoking.summary))
    assert -21 < smoking.att < -18 and smoking.tuning["score"].isna().any()
    fixed = {f"lambda_{name}": value for name, value in smoking.lambdas._asdict().items()}
    again = pt.trop(SMOKING, pt.datasets.load_prop99(), **fixed)
    assert again.tuning.empty and again.tidy().equals(smoking.tidy())


def test_the_papers_criterion_on_proposition_99():
    result = pt.trop(SMOKING, pt.datasets.load_prop99(), cv="loo", cov_type="none")
    assert round(result.att, 2) == -19.46
    assert re.search(r"Tuning: +leave-one-out", str(result.summary))


@pytest.mark.parametrize("cv", ["placebo", "loo"])
def test_dropping_candidates_loses_little(cv):
    grids = {"lambda_time": [0, 0.2, 1], "lambda_unit": [0, 1], "lambda_nn": [np.inf, 3, 0.3]}
    options = {"cv": cv, "search": "grid", "cov_type": "none"} | grids
    with warnings.catch_warnings(action="ignore", category=pt.TuningWarning):
        quick, full = (
            pt.trop(FORMULA, generate(n=65, starts=(2,), t=12), cv_cells=cells, **options)
            for cells in ("auto", 600)
        )
    assert quick.tuning["n_cells"].sum() < 0.6 * full.tuning["n_cells"].sum()
    assert full.tuning["score"].notna().all()
    assert quick.tuning["score"].min() == pytest.approx(full.tuning["score"].min(), rel=0.02)


def test_sensitivity_scores_the_close_candidates_that_were_dropped(smoking):
    table = smoking.sensitivity(0.1).filter(like="near-optimal", axis=0)
    dropped = smoking.tuning[smoking.tuning["score"].isna()]
    assert len(table.merge(dropped, on=["lambda_time", "lambda_unit", "lambda_nn"])) > 0
    assert table["score"].max() <= 1.1 * smoking.tuning["score"].min()


@pytest.mark.parametrize("cv", ["placebo", "loo"])
@pytest.mark.parametrize("seed", range(3))
def test_the_cycle_comes_close_to_the_full_grid(seed, cv):
    data = generate(seed=seed, noise=0.8)
    cycle, grid = (
        pt.trop(FORMULA, data, search=s, cv=cv, cov_type="none").tuning for s in ("cycle", "grid")
    )
    assert len(cycle) < len(grid) / 2 and cycle["score"].min() <= 1.05 * grid["score"].min()


@settings(max_examples=12)
@given(
    st.integers(0, 999),
    st.sampled_from([1e-6, -3.0, 1e6]),
    st.sampled_from([("local", (6, 8)), ("pooled", (5, 6, 7, 8, 8)), ("joint", (7,))]),
)
def test_order_names_scale_and_effect_change_only_what_they_should(seed, scale, design):
    data, options = generate(starts=design[1], seed=seed), {"method": design[0], "reps": 15}
    options |= {"cv_cells": 60} if design[0] == "local" else {}
    changed = data.sample(frac=1, random_state=seed).assign(
        unit=lambda d: d["unit"].str[::-1], y=lambda d: scale * (d["y"] + 1000 + 5 * d["treated"])
    )
    with warnings.catch_warnings(action="ignore", category=pt.PanelTropWarning):
        base, other = (pt.trop(WITH_X, d, **options) for d in (data, changed))
    assert other.att / scale - 5 == pytest.approx(base.att, abs=1e-5)
    np.testing.assert_allclose(other.std_errors / abs(scale), base.std_errors, rtol=1e-4)


@pytest.mark.parametrize("method", ["local", "pooled"])
def test_no_treated_outcome_enters_the_tuning(method, data):
    wild = data.assign(y=data["y"] + 99 * data["treated"] * data["x"])
    tables = (pt.trop(FORMULA, d, method=method, cov_type="none").tuning for d in (data, wild))
    pd.testing.assert_frame_equal(*tables)


def test_units_that_tie_before_treatment_do_not_make_the_order_matter():
    data = generate(n=16, starts=(7,) * 6)
    data.loc[(data["unit"] < "u08") & (data["time"] < 2007), "y"] = 0.0
    renamed = data.assign(unit=data["unit"].str[::-1])[::-1]
    first, second = (pt.did(FORMULA, d, reps=20).draws for d in (data, renamed))
    np.testing.assert_allclose(first, second)


def test_only_the_edge_of_a_given_grid_warns(data):
    with pytest.warns(pt.TuningWarning, match="lambda_nn, 3, is at the edge"):
        result = pt.trop(FORMULA, data, **POINT | {"lambda_nn": [3, 5, 9]})
    assert sorted(result.tuning["lambda_nn"]) == [3, 5, 9]


def test_a_candidate_that_cannot_be_certified_is_not_chosen(data, monkeypatch):
    monkeypatch.setattr("panel_trop.tuning.scoring.ROUGH", Accuracy(1e-9, 1e-9, max_sweeps=1))
    result = pt.trop(FORMULA, data, cov_type="none")
    assert result.lambdas.nn == np.inf and result.tuning["score"].isna().any()
    with pytest.warns(pt.ConvergenceWarning, match="tuning score"):
        pt.trop(FORMULA, data, **POINT | {"lambda_nn": [0.1]})

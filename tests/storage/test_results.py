"""A loaded result says what the original said. benchmarks/files.py crosses far more options."""

import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import panel_trop as pt
from panel_trop.estimators import study
from panel_trop.estimators.adaptive.estimator import Adaptive
from panel_trop.estimators.synthetic import Synthetic
from panel_trop.estimators.trop import Trop
from tests.helpers import FIXED, FORMULA, WITH_X, wide
from tests.storage.answers import (
    KEPT,
    QUESTIONS,
    STORED,
    answers,
    answers_elsewhere,
    differing,
    plain,
)
from tests.storage.cases import FORMULAS, fit, frame

SMOOTH = FIXED | {"lambda_nn": np.inf}
DISTANCES = {"time_distance": pt.seasonal(4), "unit_distance": pt.mahalanobis(["size", "x"])}
JOINT = {"method": "joint", "covariate_method": "simultaneous", "cov_type": "jackknife"}
CASES = {
    "tuned": ("trop", "one", FORMULA, SMOOTH | DISTANCES | {"lambda_time": (0, 0.5)}),
    "joint": ("trop", "block", WITH_X, FIXED | JOINT),
    "did": ("did", "on and off", FORMULAS[2], {"cluster": "pair", "carryover": 1}),
    "arms": ("did", "ragged", FORMULAS[5], {"effect_weights": "size", "reps": 3}),
    "mc": ("mc", "block", FORMULA, {"lambda_nn": 2.0, "cov_type": "none"}),
    "sc": ("sc", "one", FORMULA, {"relative": True, "anticipation": 1}),
    "difp": ("difp", "block", FORMULAS[3], {"aggregate": "sum"}),
    "sdid": ("sdid", "staggered", FORMULA, {"within": "half", "reps": 3}),
    "adaptive": ("adaptive", "one", WITH_X, {"covariate_method": "learnt", "season": 4}),
}
# The others get the stored answers. A placebo draws with what the fit learnt, which is not stored.
ASKED = dict.fromkeys(CASES, STORED) | {"tuned": QUESTIONS, "adaptive": [*STORED, "placebo"]}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("results"), {}
    for name, (*given, options) in CASES.items():
        found[name] = fit(*given, **options), folder / f"{name}.nc"
        found[name][0].save(found[name][1], keep=KEPT)
    return found


def again(result, folder, **options):
    result.save(folder / "again.nc", **options)
    return pt.load(folder / "again.nc")


def test_a_new_process_gives_the_same_answers(saved):
    found = answers_elsewhere({path: ASKED[name] for name, (_, path) in saved.items()})
    for name, (result, path) in saved.items():
        assert not differing(answers(result, ASKED[name]), found[path], 1e-12), name


def parts(item, name="fit"):
    """Yield all that a fit holds, but for what a file leaves out on purpose."""
    left_out = ("_memory", "state", "frame", "metric", "unit_distance")
    left_out += ("procedure", "methods")  # they follow from the estimator and the options
    if name.endswith(".source"):
        left_out += ("rows", "cells", "weights")
    if dataclasses.is_dataclass(item):
        names = (
            [f.name for f in dataclasses.fields(item)] if hasattr(item, "__match_args__") else []
        )
        for key in set(names or vars(item)).difference(left_out):
            yield from parts(getattr(item, key), f"{name}.{key}")
    elif isinstance(item, xr.Dataset):
        for key, variable in item.data_vars.variables.items():
            yield from parts({"values": variable.data, **variable.attrs}, f"{name}.{key}")
    elif isinstance(item, dict):
        for key, value in item.items():
            yield from parts(value, f"{name}.{key}")
    else:
        yield name, plain(item)


@pytest.mark.parametrize("name", ["tuned", "sc", "difp", "arms"])
def test_no_field_of_a_fit_is_forgotten(name, tmp_path):
    """This fails when a field is added that the format does not hold."""
    result = fit(*CASES[name][:3], **CASES[name][3])
    expected, found = (dict(parts(r._fit)) for r in (result, again(result, tmp_path)))
    assert expected.keys() == found.keys() and not differing(expected, found)


@pytest.mark.parametrize("name", ["tuned", "arms", "adaptive"])
def test_tables_and_plots_fit_nothing(name, saved, tmp_path, monkeypatch):
    result = saved[name][0]
    expected = answers(result, ["summary", "trajectory", "donors", "lift", "event_study", "arm"])
    result.save(tmp_path / "fit.nc", keep=KEPT)
    for estimator in (Trop, Synthetic, Adaptive):
        for method in ("fit", "weights", "left_out"):
            monkeypatch.setattr(estimator, method, None)
    assert not differing(expected, answers(pt.load(tmp_path / "fit.nc"), expected))


def test_a_version_that_orders_the_units_otherwise_reports_the_stored_numbers(saved, monkeypatch):
    result, path = saved["did"]
    expected = answers(result, ["summary", "cell_effects", "event_study", "leave_one_out"])
    monkeypatch.setattr(study, "content_order", lambda s, *_: np.arange(len(s.outcome))[::-1])
    assert not differing(expected, answers(pt.load(path), expected), 1e-12)


def test_a_loaded_result_can_be_pickled(saved):
    result, path = saved["sc"]
    copy = pickle.loads(pickle.dumps(pt.load(path)))
    assert not differing(answers(result, ["rmspe"]), answers(copy, ["rmspe"]))


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
def test_backdated_results_and_other_ways_in(tmp_path):
    data = frame("block")
    table = data.pivot(index="time", columns="unit", values="y")
    arrays = pt.Panel.from_arrays(wide(data, "y"), wide(data, "treated"), {"x": wide(data, "x")})
    results = [
        fit(data=data, effect_weights="cost", anticipation=1).backdate(2),
        pt.did(arrays, reps=4),
        pt.did(pt.Panel.from_wide(table, {"u00": 2007}, log=True), reps=4),
        fit(formula="y ~ treated", data=data.set_index(["unit", "time"]).rename_axis([None] * 2)),
    ]
    for result in results:
        expected = answers(result, ["summary", "panel", "lift", "backdate"])
        assert not differing(expected, answers(again(again(result, tmp_path), tmp_path), expected))


@pytest.mark.parametrize("option", ["time_distance", "unit_distance"])
def test_only_the_checks_need_a_users_own_distance(option, tmp_path):
    own = {
        "time_distance": lambda positions, target: np.sqrt(abs(positions - target)),
        "unit_distance": lambda view: 1.0 * (view.units > view.units[view.target[0]]),
    }
    result = fit("trop", "block", WITH_X, **SMOOTH, **{option: own[option]})
    loaded = again(again(result, tmp_path), tmp_path)
    expected = answers(result, [*STORED, "effects", "by unit"])
    assert not differing(expected, answers(loaded, expected))
    for check in (loaded.leave_one_out, loaded.pretrend_test, lambda: loaded.backdate(1)):
        with pytest.raises(pt.PanelError, match=f"function that was given as {option}"):
            check()


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
def test_one_arm_and_its_backdated_fit(saved, tmp_path):
    """The arm is named as a column is, which must not put that column in the file."""
    whole = saved["arms"][0]
    for result in (whole.arm("cost"), whole.arm("cost").backdate(1)):
        expected, loaded = (
            answers(result, ["summary", "effects", "donors"]),
            again(result, tmp_path),
        )
        assert not differing(expected, answers(loaded, expected))
        assert "cost" not in loaded._fit.panel.source.frame
    assert set(whole.to_xarray()["arm"].sel(unit="u01").values) == {"", "cost & radio"}


def test_a_set_keeps_its_keys_failures_and_shared_draws(tmp_path):
    data = frame("block")
    waves = pd.period_range("2020Q1", periods=3, freq="Q")
    stacked = pd.concat(
        data.assign(wave=wave, y=data["y"] + k * data["x"], treated=data["treated"] * (k < 2))
        for k, wave in enumerate(waves)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pt.PanelTropWarning)
        fits = pt.fit_many(
            "y + x ~ treated | unit + time",
            stacked,
            {"Plain": {"estimator": "did"}},
            "wave",
            reps=6,
        )
    loaded = again(fits, tmp_path, keep="region")
    assert list(loaded) == list(fits) and loaded.failures == fits.failures != {}
    assert str(loaded.table()) == str(fits.table())
    first, *_, last = fits
    assert fits[last]._fit.study.ranks is not None
    assert loaded.contrast(first, last).equals(fits.contrast(first, last))
    assert loaded.tidy(adjust="romano-wolf").equals(fits.tidy(adjust="romano-wolf"))
    assert loaded[last].effects("region").equals(fits[last].effects("region"))
    assert again(fits[last], tmp_path).placebo_test().pvalue == fits[last].placebo_test().pvalue

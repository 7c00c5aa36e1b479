"""Files of every format still open, and give the numbers that they gave when they were written.

Never write these files again: they stand for those that users have. A new format adds its own, with
``python -m tests.storage.test_formats``.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from panel_trop.runtime.parallel import SERIAL
from panel_trop.storage.archive import FORMAT
from tests.helpers import FIXED, FORMULA
from tests.storage.answers import differing, plain
from tests.storage.cases import fit, frame

pytestmark = pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")

FOLDER = Path(__file__).with_name("formats")
FILES = sorted(FOLDER.glob("*.nc"))
INTERVAL = ["estimate", "std_error", "lower", "upper"]


def numbers(table):
    return [list(map(str, table.index)), table[INTERVAL].to_numpy()]


def of_result(result):
    """Return numbers and labels, and none of the wording that a later version may change."""
    found = {
        "tidy": numbers(result.tidy()),
        "cov": result.cov.to_numpy(),
        "facts": [result.att, result.nobs, result.cov_type, result.lambdas],
        "tuning": result.tuning.to_numpy(),
        "draws": result.draws,
        "warnings": [type(warning).__name__ for warning in result.warnings],
        "labels": [list(map(str, axis)) for axis in (result.panel.units, result.panel.periods)],
        "donors": [side.to_numpy() for side in result.donors()],
        "gap": result.plot_data("gap")["effect"].to_numpy(),
        "lift": numbers(result.lift()),
        "event_study": numbers(result.event_study(2)),
        "by region": numbers(result.effects("region", controls="all")),
    }
    if result._fit.choices.weights is None:  # weighted effects have no total
        found["per"] = numbers(result.per("cost"))
    return {name: plain(value) for name, value in found.items()}


def of_set(fits):
    first, second, *_ = keys = list(fits)
    found = {
        "keys": [list(map(str, key)) for key in (*keys, *fits.failures)],
        "adjusted": fits.tidy(adjust="romano-wolf")["pvalue_adjusted"].to_numpy(),
        "contrast": fits.contrast(first, second)[INTERVAL].to_numpy(float),
    }
    members = {f"{k} {n}": v for k, key in enumerate(keys) for n, v in of_result(fits[key]).items()}
    return {name: plain(value) for name, value in found.items()} | members


def stated(item):
    return of_set(item) if isinstance(item, pt.ResultSet) else of_result(item)


def test_the_current_format_has_a_result_and_a_set():
    assert {f"{FORMAT}-result.nc", f"{FORMAT}-set.nc"} <= {path.name for path in FILES}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_an_old_file_gives_its_numbers(path):
    expected, loaded = json.loads(path.with_suffix(".json").read_text()), pt.load(path)
    if path.stem == "1-result":  # its offset is 7% of the quantity, so it has no total
        with pytest.warns(pt.ScaleWarning, match="offset of 1 is not small"):
            assert loaded.lift()["estimate"].isna().tolist() == [False, True, True]
        del expected["lift"], expected["per"]
    found = stated(loaded)
    if path.stem == "1-adaptive":
        # It holds studentized draws of several units. How far groups of those share shocks is
        # worked out by the running version, so only the groups' estimates and the leads are fixed.
        for name, n_leads in (("event_study", 2), ("by region", 0)):
            for answers in (expected, found):
                labels, rows = answers[name]
                answers[name] = [labels, rows[:n_leads], [row[0] for row in rows]]
    assert not differing(expected, found, 1e-7)
    assert "Observations" in str(loaded)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_new_draws_pair_with_an_old_files(path):
    """A check's draws are set beside the stored ones, so a seed must draw as it did."""
    loaded = pt.load(path)
    for result in loaded.values() if isinstance(loaded, pt.ResultSet) else [loaded]:
        variance = result._fit.variance
        if variance.kind == "studentized":  # its draws follow the measure of noise of the day
            continue
        old = variance.draws(variance.kind, SERIAL)
        new = variance.method(variance.kind).draws(variance.study, variance.procedure, SERIAL)
        np.testing.assert_array_equal(new.counts, old.counts)
        np.testing.assert_allclose(new.effects, old.effects, rtol=1e-2, atol=1e-2)


def examples():
    """Return made-up fits that use every part of the format between them."""
    one, block, people = frame("one"), frame("block"), frame("ragged", people=True)
    hours = pd.date_range("2021-10-30 21:00", periods=10, freq="h", tz="Europe/Paris")
    months = pd.period_range("2019-01", periods=10, freq="M")
    number = one["unit"].str[1:].astype(int)
    waves = [block.assign(wave=1), block.assign(wave=2, treated=0)]
    distances = {"time_distance": pt.seasonal(4), "unit_distance": pt.mahalanobis(["size"])}
    return {
        "result": fit(
            "trop",
            formula="log(y + 1) ~ treated + x | unit + time",
            data=one.assign(unit=2**60 + number, time=hours[one["time"] - 2000]),
            **FIXED | distances | {"lambda_time": (0.0, 0.5), "reps": 20, "anticipation": 1},
        ),
        "arms": fit(
            formula="y ~ arms(tv, radio) + x | unit:size + time + half:time",
            data=people.assign(unit="東" + people["unit"], time=months[people["time"] - 2000]),
            **{"aggregate": "sum", "absent": "zero", "row_weights": "w", "effect_weights": "size"},
            strict=False,
            cov_type="bootstrap",
        ),
        "adaptive": fit("adaptive", "staggered", FORMULA, relative=True, cluster="pair"),
        "study": fit(
            formula="y ~ dose(size):treated + baseline(x) | unit + time",
            **{"weights": "size", "base_period": "last", "control_group": "never"},
        ),
        "set": pt.fit_many(
            "y + x ~ treated | unit + time",
            pd.concat(waves),
            ["did", "sdid"],
            "wave",
            reps=12,
            n_jobs=1,
        ),
    }


def write_examples():
    warnings.simplefilter("ignore", pt.PanelTropWarning)
    for name, item in examples().items():
        path, found = FOLDER / f"{FORMAT}-{name}.nc", stated(item)
        if not path.exists():
            item.save(path, keep=["region", "cost"])
            lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
            path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_examples()

"""A panel's Dataset holds all that a fit reads, under labels of any type."""

import pickle

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from panel_trop.data.source import Source

FORMULA = "y ~ treated + x | unit + time"
UNITS = {
    "text": lambda unit: unit.map("u{}".format),
    "nullable": lambda unit: unit.astype("Int64"),
    "intervals": lambda unit: pd.cut(unit, 12),
    "pairs": lambda unit: unit.map(lambda k: (k // 3, k)).astype("category"),
}
TIMES = {
    "numbers": lambda time: time,
    "far dates": lambda time: (np.datetime64("1500-01-01") + time.to_numpy()).astype("M8[s]"),
    "zoned": lambda time: pd.Timestamp("2020", tz="Europe/Paris") + pd.to_timedelta(time, "D"),
    "months": lambda time: time.map(lambda k: pd.Period("2020-01", "M") + k),
}


def table():
    rng = np.random.default_rng(3)
    unit, time = np.divmod(np.arange(96), 8)
    data = pd.DataFrame({"unit": unit, "time": time, "treated": (unit < 4) & (time > 5)})
    data[["y", "x", "z"]] = rng.normal(size=(96, 3))
    return data.assign(size=1.0 + unit, region=unit % 2, pair=unit % 6)


@pytest.mark.parametrize(("units", "times"), list(zip(UNITS, TIMES, strict=True)))
def test_labels_of_any_type_are_its_coordinates(units, times):
    data = table()
    expected = pt.did(FORMULA, data, cov_type="none").att
    data = data.assign(unit=UNITS[units](data["unit"]), time=TIMES[times](data["time"]))
    panel = pickle.loads(pickle.dumps(pt.Panel.from_formula(FORMULA, data)))
    assert list(panel.dataset) == ["y", "x", "treated"]
    assert list(panel.dataset.indexes["unit"]) == list(panel.units)
    assert list(panel.dataset.indexes["time"]) == list(panel.periods)
    assert pt.did(panel, cov_type="none").att == pytest.approx(expected, abs=1e-12)


def test_a_change_to_the_dataset_does_not_reach_the_panel():
    panel = pt.Panel.from_formula(FORMULA, table())
    dataset = panel.dataset
    with pytest.raises(ValueError, match="read-only"):
        dataset["y"].to_numpy()[0, 0] = 0.0
    dataset["x"].data = np.zeros((12, 8))
    np.testing.assert_array_equal(panel.dataset["x"].to_numpy().ravel(), table()["x"])


def test_a_refit_reads_no_column_of_the_table(monkeypatch):
    options = {"weights": "size", "cluster": "pair", "within": "region", "cov_type": "none"}
    expected = pt.did(FORMULA, table(), **options).backdate(2).att
    result = pt.did(FORMULA, table(), **options)
    monkeypatch.delattr(Source, "column")
    assert result.backdate(2).att == expected

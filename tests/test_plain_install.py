"""The ways in and out that must not need pyarrow, netCDF4 or matplotlib.

.ci/run also runs this file alone in a plain install, so it uses nothing from conftest.py.
"""

import datetime as dt
import importlib.util
import pickle
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import panel_trop as pt
from panel_trop.data.tables.frames import to_pandas
from tests.helpers import FORMULA, ROOT, generate, run_python

DATA = generate().sample(frac=1, random_state=0, ignore_index=True).astype({"unit": object})
STAGES = ["sow", "sprout", "leaf", "bud", "bloom", "fruit", "ripen", "reap", "dry", "store"]
UNIT, STEP = DATA["unit"].str[1:].astype(int).tolist(), (DATA["time"] - 2000).tolist()


def fit(data, formula=FORMULA):
    """Adaptive weights depend on the order of the periods."""
    return pt.adaptive(formula, data, cov_type="none")


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(fit(DATA).att, abs=1e-9)


def in_polars(**columns):
    return pl.DataFrame(DATA.to_dict("list")).with_columns(**columns)


def in_duckdb(**columns):
    changes = ", ".join(f"{code} AS {name}" for name, code in columns.items())
    return duckdb.connect().from_df(DATA).project(f"* REPLACE ({changes})")


POLARS_PERIODS = {
    "enum": pl.Series([STAGES[k] for k in STEP], dtype=pl.Enum(["unused", *STAGES])),
    "categorical": pl.Series([str(1995 + k) for k in STEP], dtype=pl.Categorical),
    "date": pl.Series([dt.date(2021, 3, 1 + k) for k in STEP]),
    "zoned": pl.Series([dt.datetime(2021, 3, 1, k) for k in STEP]).dt.replace_time_zone("CET"),
    "duration": pl.Series([dt.timedelta(k) for k in STEP]),
    "decimal": pl.Series([Decimal(5 + k) / 2 for k in STEP]),
    "int128": pl.Series(STEP).cast(pl.Int128),
    "uint8": pl.Series(STEP, dtype=pl.UInt8),
}


@pytest.mark.parametrize("kind", POLARS_PERIODS)
def test_polars_periods_keep_their_order(kind, expected):
    frame = in_polars(time=POLARS_PERIODS[kind])
    assert fit(frame).att == expected and fit(frame.lazy()).att == expected


@pytest.mark.parametrize(
    "code",
    [
        f"({STAGES})[time - 1999]::ENUM{tuple(STAGES)}",
        "make_date(2021, 3, time - 1999)",
        "make_timestamp(time, 1, 1, 0, 0, 0)",
        "to_days((time - 2000)::INT)",
        "time::HUGEINT",
        "time::DECIMAL(6, 1)",
    ],
)
def test_duckdb_periods_keep_their_order(code, expected):
    assert fit(in_duckdb(time=code, y="y::DECIMAL(20, 14)")).att == expected


def test_a_column_that_is_not_read_may_be_of_any_type(expected):
    size = len(DATA)
    spare = {
        "huge": pl.Series([2**100, None] * (size // 2), dtype=pl.Int128),
        "nothing": pl.lit(None),
        "lists": pl.concat_list("x", "y"),
        "arrays": pl.concat_list("x", "y").list.to_array(2),
        "records": pl.struct("x", pl.col("time").cast(pl.Int128)),
        "raw": pl.col("unit").cast(pl.Binary),
        "things": pl.Series([object()] * size, dtype=pl.Object),
        "clock": pl.time(12),
        "far": pl.date(9999, 12, 31),
        "flags": pl.Series([True, None] * (size // 2)),
    }
    assert fit(in_polars(**spare)).att == expected
    more = "*, [x], {'a': y}, uuid(), 'a'::BLOB, NULL, TIME '12:00', 1 AS a, 2 AS a, MAP {1: 2}"
    assert fit(in_duckdb(y="y").project(more)).att == expected


@pytest.mark.parametrize("first", [2**60, 2**63, 2**100])
def test_long_codes_are_not_rounded_beside_a_null(first):
    codes = [first + 1, None, first + 2]
    kind = {2**60: "BIGINT", 2**63: "UBIGINT", 2**100: "HUGEINT"}[first]
    frames = (
        pl.DataFrame(
            {"a": codes}, {"a": {2**60: pl.Int64, 2**63: pl.UInt64}.get(first, pl.Int128)}
        ),
        duckdb.sql(f"SELECT unnest([{first + 1}, NULL, {first + 2}])::{kind} AS a"),
    )
    for frame in frames:
        assert to_pandas(frame)["a"].dropna().tolist() == codes[::2]


def test_polars_times_have_their_parts():
    formula = "y ~ treated + x:I(time.dt.dayofweek + time.dt.hour) | unit + time"
    for kind in ("date", "zoned"):
        times = POLARS_PERIODS[kind]
        same = DATA.assign(time=pd.to_datetime(times.to_list()))
        assert fit(in_polars(time=times), formula).att == pytest.approx(fit(same, formula).att)


def test_pandas_dicts_and_datasets(expected):
    dataset = DATA.set_index(["unit", "time"]).to_xarray()
    for data in (DATA.convert_dtypes(), DATA.to_dict("list"), dataset):
        assert fit(data).att == expected


LABELS = {
    "tracts": ("unit", 6_037_100_000 + np.array(UNIT)),
    "negative": ("unit", -(2**40) + np.array(UNIT)),
    "beyond a float": ("unit", 2**60 + np.array(UNIT)),
    "uint64": ("unit", np.uint64(2**63) + np.array(UNIT, np.uint64)),
    "uint32": ("unit", np.uint32(2**31) + np.array(UNIT, np.uint32)),
    "uint16": ("unit", np.uint16(60_000) + np.array(UNIT, np.uint16)),
    "uint8": ("unit", np.uint8(200) + np.array(UNIT, np.uint8)),
    "text": ("unit", "東京" + DATA["unit"]),
    "stamps": ("time", 202_101_010_000 + np.array(STEP)),
    "milliseconds": ("time", pd.to_datetime(np.array(STEP) * (10**9 + 1) + 10**12, unit="ms")),
    "seconds": ("time", pd.to_datetime(np.array(STEP) * (4 * 10**8 + 1), unit="s")),
    "durations": ("time", pd.to_timedelta(np.array(STEP) * (10**9 + 1), unit="ms")),
}


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("engine", ["scipy", None])
def test_labels_survive_netcdf(kind, engine, tmp_path):
    name, labels = LABELS[kind]
    dataset = pt.did(FORMULA, DATA.assign(**{name: labels}), cov_type="none").to_xarray()
    assert dataset.indexes[name].tolist() == sorted(set(labels.tolist()))
    dataset.to_netcdf(tmp_path / "fit.nc", engine=engine)
    again = xr.load_dataset(tmp_path / "fit.nc", engine=engine, decode_timedelta=True)
    found = again.indexes[name]
    if labels.dtype.kind in "iu":
        assert list(map(int, found)) == dataset.indexes[name].tolist()
    elif labels.dtype.kind in "mM":  # older xarray decodes by way of float nanoseconds
        assert abs(found - dataset.indexes[name]).max() < pd.Timedelta("1us")
    else:
        assert found.tolist() == dataset.indexes[name].tolist()
    np.testing.assert_array_equal(again["effect"], dataset["effect"])


@pytest.mark.parametrize("kind", LABELS)
def test_a_saved_result_has_its_labels_exactly(kind, tmp_path):
    name, labels = LABELS[kind]
    result = pt.did(FORMULA, DATA.assign(**{name: labels}), reps=3, n_jobs=1)
    result.save(tmp_path / "fit.nc")
    loaded = pt.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.cell_effects, result.cell_effects, check_exact=True)
    assert str(loaded) == str(result)


def test_polars_periods_are_saved(tmp_path):
    for periods in POLARS_PERIODS.values():
        result = pt.did(FORMULA, in_polars(time=periods), cov_type="none")
        result.save(tmp_path / "fit.nc")
        found = pt.load(tmp_path / "fit.nc").panel.periods
        assert list(map(str, found)) == list(map(str, result.panel.periods))


def test_text_and_pickles_come_out():
    result = pt.did(FORMULA, DATA, reps=5)
    summary = result.summary
    assert all("treated" in text for text in (summary.as_latex(), summary.as_csv(), str(summary)))
    assert pickle.loads(pickle.dumps(result)).tidy().equals(result.tidy())
    if importlib.util.find_spec("matplotlib") is None:
        assert "There is no figure" in result.report()
        with pytest.raises(ImportError, match=r"panel-trop\[plot\]"):
            result.plot()


@pytest.mark.skipif(importlib.util.find_spec("pyarrow") is None, reason="it is absent already")
def test_the_frames_again_without_pyarrow():
    options = [__file__, "-q", "--noconftest", "-p", "no:cacheprovider", "-k", "polars or duckdb"]
    code = f"import sys; sys.modules['pyarrow'] = None; import pytest; exit(pytest.main({options}))"
    run_python(code, cwd=ROOT)

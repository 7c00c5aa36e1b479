"""Labels of every kind come back with their values and their types."""

import datetime as dt
import enum
import uuid
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import dateutil.tz
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import panel_trop as pt
from panel_trop.storage.archive import pack, unpack
from panel_trop.storage.indexes import dump_index, dump_label, load_index, load_label
from tests.helpers import generate
from tests.storage.answers import answers, differing
from tests.storage.cases import fit

N = 6
STEPS, PARIS = np.arange(N), ZoneInfo("Europe/Paris")
DATA = generate(N, N, (4,))
UNIT, STEP = np.divmod(np.arange(N * N), N)
HOURS = pd.date_range("2021-10-31", periods=N, freq="h", tz="Europe/Paris")  # one comes twice
WORDS = ["sow", "sprout", "leaf", "bud", "bloom", "fruit"]


def objects(items):
    return pd.Index(list(items), dtype=object, tupleize_cols=False)


def arrow(items, kind):
    return pd.Index(pd.array(list(items), pd.ArrowDtype(kind)))


TIMES = {
    "int64": pd.Index(202_101_010_000 + STEPS),
    "uint8": pd.Index((200 + STEPS).astype(np.uint8)),
    "float": pd.Index(2000.25 + STEPS / 4),
    "float32": pd.Index((STEPS / 10).astype(np.float32)),
    "nullable": pd.Index(pd.array(STEPS, "Int16")),
    "decimal": objects(Decimal(k) / 4 for k in range(N)),
    "text": pd.Index([f"{k + 1}/2019" for k in range(N)]),
    "fiscal": pd.Index([f"FY{2010 + k}" for k in range(N)]),
    "date": objects(dt.date(1500, 3, 1 + k) for k in range(N)),
    "datetime": objects(dt.datetime(2021, 3, 1, k, 0, 0, 7) for k in range(N)),
    "seconds": pd.date_range("2500-01-01", periods=N, freq="MS", unit="s"),
    "nanoseconds": pd.date_range("2021-01-01 00:00:00.000000001", periods=N, unit="ns"),
    "business days": pd.bdate_range("2021-01-06", periods=N),
    "zoned": HOURS,
    "utc": HOURS.tz_convert("UTC"),
    "offset": HOURS.tz_convert(dt.timezone(dt.timedelta(hours=-3.5))),
    "quarters": pd.period_range("2019Q3", periods=N, freq="Q-MAR"),
    "weeks": pd.period_range("2019-01-01", periods=N, freq="W-WED"),
    "durations": pd.to_timedelta(STEPS * (10**9 + 1), unit="ms"),
    "ordered": pd.CategoricalIndex(WORDS, WORDS, ordered=True),
    "bins": pd.CategoricalIndex(pd.cut(STEPS, N)),
    "arrow dates": arrow((dt.date(2021, 3, 1 + k) for k in range(N)), pa.date32()),
    "arrow zoned": arrow(HOURS, pa.timestamp("us", "Europe/Paris")),
}
UNITS = {
    "unicode": pd.Index(["東京", "e\u0301", "\u00e9", "🙂\n", 'a\x00"\\', " NaN"]),
    "string": pd.Index(WORDS, dtype="string"),
    "negative": pd.Index(-(2**62) + STEPS),
    "uint64": pd.Index(np.uint64(2**63) + STEPS.astype(np.uint64)),
    "huge": objects(2**100 + k for k in range(N)),
    "infinite": pd.Index([-np.inf, -0.0, 0.1, 5e-324, 1e308, np.inf]),
    "mixed": objects([1, "1", 2.5, False, (1, ("a", None)), dt.date(2020, 1, 1)]),
    "uuid": objects(uuid.UUID(int=k) for k in range(N)),
    "bytes": objects(bytes([255, k]) for k in range(N)),
    "unordered": pd.CategoricalIndex(WORDS),
    "intervals": pd.interval_range(0, N),
    "arrow text": arrow(WORDS, pa.string()),
    "arrow long": arrow(2**60 + STEPS, pa.int64()),
}
SCALARS = [
    *(None, True, 0, 1.0, -0.0, np.inf, np.nan, -(2**200), "\udc80", pd.NA, pd.NaT, 1 - 2j),
    *(np.int8(3), np.uint64(2**64 - 1), np.float32(0.1), np.float64(2), np.True_),
    *(np.datetime64("2020-03"), np.timedelta64(3, "W"), Fraction(1, 3), Decimal("1.10")),
    *((), ("NA",), frozenset([1]), HOURS[2], HOURS[3], pd.Timestamp(1), pd.Timedelta(-1)),
    *(pd.Period("2020-03"), pd.Interval(0.5, 1, "both"), dt.time(1, 2), dt.timedelta(-1, 2, 3)),
    dt.datetime(2021, 10, 31, 2, 30, fold=1, tzinfo=PARIS),
]


def through_a_file(stored):
    return unpack(pack({"item": stored}), "file")["item"]


def saved(tmp_path, result, **options):
    result.save(tmp_path / "fit.nc", **options)
    return pt.load(tmp_path / "fit.nc")


@pytest.mark.parametrize("kind", [*TIMES, *UNITS])
def test_units_periods_and_columns_keep_their_types(kind, tmp_path):
    name, place, labels = ("time", STEP, TIMES) if kind in TIMES else ("unit", UNIT, UNITS)
    column = pd.Series(labels[kind].take(place), dtype=labels[kind].dtype)
    result = fit(data=DATA.assign(**{name: column}, group=column), cov_type="none")
    loaded = saved(tmp_path, result, keep="group")
    questions = ["summary", "cell_effects"]
    assert not differing(answers(result, questions), answers(loaded, questions))
    for read in (lambda r: r.panel.units, lambda r: r.panel.periods):
        pd.testing.assert_index_equal(read(loaded), read(result), exact=True)
        assert list(map(type, read(loaded))) == list(map(type, read(result)))
    pd.testing.assert_frame_equal(loaded.effects("group"), result.effects("group"))


def test_one_label_of_each_type():
    found = map(load_label, through_a_file([dump_label(item) for item in SCALARS]))
    for item, again in zip(SCALARS, found, strict=True):
        assert (type(again), str(again)) == (type(item), str(item))


def test_composite_keys_and_flags_as_units(tmp_path):
    data = DATA.assign(big=UNIT > 2, code=UNIT % 3, year=2000 + STEP // 4, quarter=1 + STEP % 4)
    result = fit(formula="y ~ treated | big:code + year:quarter", data=data)
    loaded = saved(tmp_path, result)
    assert repr(loaded.cell_effects.index.tolist()) == repr(result.cell_effects.index.tolist())
    assert loaded.effects("quarter").equals(result.effects("quarter"))
    two = fit(data=DATA[UNIT < 2].assign(unit=UNIT[UNIT < 2] == 0), cov_type="none")
    assert saved(tmp_path, two).panel.units.dtype == bool


def test_a_zone_is_stored_by_its_name_and_not_by_a_path():
    stored = dump_index(HOURS.tz_convert(dateutil.tz.gettz("Europe/Paris")))
    assert stored["zone"] == "Europe/Paris"
    assert list(map(str, load_index(through_a_file(stored)))) == list(map(str, HOURS))


def test_a_label_of_the_users_own_class_is_refused_unless_it_is_text(tmp_path):
    own, text = (list(kind("Stage", WORDS)) for kind in (enum.Enum, enum.StrEnum))
    with pytest.raises(pt.PanelError, match=r"Stage.*Convert such values to text"):
        fit(data=DATA.assign(unit=objects(own)[UNIT])).save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())
    loaded = saved(tmp_path, fit(data=DATA.assign(unit=objects(text)[UNIT])))
    assert loaded.panel.units.tolist() == sorted(WORDS)

"""A period is a span of time, however it is labelled, and a date of adoption falls in one."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import adoption_of

pytestmark = pytest.mark.filterwarnings("error::panel_trop.PanelTropWarning")

RULES = ["adopted(launch)", "I(when >= launch)", "I(launch <= when)"]
MONTHS = pd.period_range("2021-03", periods=14, freq="M")
QUARTERS = pd.period_range("2018Q2", periods=14, freq="Q")
YEARS = pd.period_range("2001", periods=14, freq="Y")
WEEKS = pd.period_range("2024-10-28", periods=14, freq="W")
DAYS = pd.date_range("2024-03-02", periods=14)
HOURS = pd.date_range("2024-03-02 18:00", periods=14, freq="h")
AUTUMN = pd.date_range("2023-11-04 22:00", periods=14, freq="30min", tz="America/Denver")


def shops(labels, launch, name="when"):
    """Return five shops, of which the first two launch."""
    labels = pd.Series(labels)
    shop, step = np.indices((5, len(labels))).reshape(2, -1)
    launches = launch if isinstance(launch, list) else [launch, launch, None, None, None]
    columns = {"shop": shop, name: labels.take(step).array, "launch": [launches[k] for k in shop]}
    return pd.DataFrame(columns).assign(y=np.random.default_rng(3).normal(size=len(shop)))


def starts(data, rule="adopted(launch)", name="when"):
    """Return the position of the first shop's first treated period."""
    return adoption_of(pt.Panel.from_formula(f"y ~ {rule} | shop + {name}", data))[0]


def first_days(periods):
    return periods.to_timestamp()


def last_days(periods):
    return periods.to_timestamp(how="end").normalize()


SPELLINGS = {
    "periods": lambda p: p,
    "first days": first_days,
    "last days": last_days,
    "last instants": lambda p: p.to_timestamp(how="end"),
    "middle days": lambda p: first_days(p) + pd.Timedelta(days=14),
    "working days": lambda p: pd.DatetimeIndex(map(pd.offsets.BDay().rollback, last_days(p))),
    "zoned": lambda p: first_days(p).tz_localize("Asia/Tokyo"),
    "date objects": lambda p: first_days(p).date,
    "text": lambda p: last_days(p).strftime("%d/%m/%Y"),
    "ISO text": lambda p: first_days(p).strftime("%Y-%m-%d"),
    "eight digits": lambda p: first_days(p).strftime("%Y%m%d").astype(int),
    "ranges": lambda p: [f"{x.start_time:%Y-%m-%d} to {x.end_time:%Y-%m-%d}" for x in p],
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("periods", [MONTHS, QUARTERS, YEARS], ids=lambda p: p.freqstr)
def test_a_launch_treats_the_period_that_holds_it(periods, spell):
    for launch in (periods[9].start_time + pd.Timedelta(days=1), last_days(periods)[9]):
        data = shops(spell(periods), launch)
        assert [starts(data, rule) for rule in RULES] == [9, 9, 9]


@pytest.mark.parametrize("seed", range(40))
def test_any_launch_in_any_calendar_with_holes(seed):
    rng = np.random.default_rng(seed)
    freq, first = (
        rng.choice(["M", "Q", "Y", "D"]),
        pd.Timestamp(int(rng.integers(1950, 2030)), 5, 9),
    )
    periods = pd.period_range(first, periods=20, freq=freq)
    periods = periods.delete(rng.choice(np.arange(3, 17), rng.integers(4), replace=False))
    names = [
        n for n in SPELLINGS if freq != "D" or n not in ("middle days", "working days", "text")
    ]
    low, high = periods[2].start_time, periods[-1].start_time
    launch = (low + (high - low) * rng.random()).floor("min")
    expected = sum(period.end_time < launch for period in periods)
    data = shops(SPELLINGS[rng.choice(names)](periods), launch).sample(frac=1, random_state=seed)
    assert starts(data, rng.choice(RULES)) == expected


@pytest.mark.parametrize(
    ("labels", "launch", "expected"),
    [
        (DAYS, DAYS[9] + pd.Timedelta(hours=9), 9),
        (DAYS.date, "2024-03-11 23:30", 9),
        (DAYS.tz_localize("America/New_York"), pd.Timestamp("2024-03-12 02:00", tz="UTC"), 9),
        (pd.bdate_range("2024-03-04", periods=14), pd.Timestamp("2024-03-08 16:00"), 4),
        (pd.bdate_range("2024-03-04", periods=14), dt.date(2024, 3, 9), 5),
        (HOURS, HOURS[9] + pd.Timedelta(minutes=40), 9),
        (HOURS.delete(9), HOURS[9], 9),
        (AUTUMN, AUTUMN[8].tz_convert("UTC") + pd.Timedelta(minutes=5), 8),
        (first_days(WEEKS), WEEKS[9].start_time + pd.Timedelta(hours=9), 9),
        (pd.to_datetime(["2000-11-07", "2004-11-02", "2008-11-04", "2012-11-06"]), "2004-12-01", 2),
        (pd.to_timedelta(range(14), "D"), pd.Timedelta(days=9, hours=3), 9),
        (2001 + np.arange(14) / 4, pd.Timestamp("2003-05-20"), 9),
        (MONTHS.strftime("%Y%m").astype(int), 20211215, 9),
        (MONTHS.strftime("%Y%m").astype(int), 2022, 10),
        (MONTHS.strftime("%Y%m"), "20211201", 9),
        (DAYS.strftime("%Y%m%d").astype(int) - 200, 20240111, 9),
        (YEARS.year, 201007, 9),
        (range(202401, 202413), pd.Timestamp("2024-10-05"), 9),
        ([10_000 * month + 2024 for month in range(1, 13)], pd.Timestamp("2024-10-05"), 9),
        ([f"{year}/{year - 1999:02}" for year in range(2000, 2011)], "2009-10-01", 9),
        (YEARS.year, 20100704, 9),
        (QUARTERS.strftime("%Y%q").astype(int), pd.Timestamp("2020-08-01"), 9),
        (first_days(WEEKS).strftime("%G%V").astype(int), pd.Timestamp("2025-01-01"), 9),
        (pd.period_range("2020Q1", periods=14, freq="Q-MAR"), "2022Q2", 9),
        (pd.period_range("2020Q1", periods=14, freq="Q-SEP"), "Q2 2022", 9),
        (pd.period_range("2020Q1", periods=14, freq="Q-MAR"), "2021-08-15", 9),
        (pd.period_range("2001", periods=14, freq="Y-JUN"), 2010, 9),
        (pd.period_range("2001", periods=14, freq="Y-MAR"), "FY2010", 9),
        (QUARTERS.astype(str), pd.Period("2020Q3", "Q-MAR"), 9),
        (pd.date_range("2001-06-30", periods=14, freq="12ME"), pd.Timestamp("2010-03-01"), 9),
        (pd.date_range("2001-04-01", periods=14, freq="12MS"), pd.Timestamp("2010-09-01"), 9),
    ],
    ids=lambda value: str(value)[:24] if np.ndim(value) == 0 else None,
)
def test_launches_with_one_reading(labels, launch, expected):
    data = shops(labels, launch)
    assert [starts(data, rule) for rule in RULES] == [expected] * 3
    table = data.pivot(index="when", columns="shop", values="y").rename(columns=str)
    assert adoption_of(pt.Panel.from_wide(table, {"0": launch}))[0] == expected


def test_polars_dates():
    polars = pytest.importorskip("polars")
    data = shops(first_days(MONTHS).date, dt.date(2021, 12, 2))
    frame = polars.DataFrame({name: data[name].tolist() for name in data})
    assert [starts(frame, rule) for rule in RULES] == [9, 9, 9]


@pytest.mark.parametrize("rule", RULES[:2])
@pytest.mark.parametrize(
    ("labels", "launch", "words"),
    [
        (first_days(WEEKS), "2024-12-31", "2024-12-30, but 2025-01-06 if a label is the last day"),
        (last_days(WEEKS), "2024-12-31", "2024-12-29, but 2025-01-05 if a label is the last day"),
        (first_days(WEEKS), "2025-01-28", "2025-01-27, but none"),
        (pd.date_range("2001-06-30", periods=14, freq="12ME"), "2009-09-01", "ends a fiscal year"),
        (pd.date_range("2001-07-01", periods=14, freq="12MS"), "2010-03-01", "starts a fiscal"),
        (pd.period_range("2020Q1", periods=14, freq="Q-MAR"), 2022, "2022Q1 if.*fiscal"),
        (range(202401, 202413), "2024-02-26", "202402, but 202409 if the weeks"),
    ],
)
def test_launches_with_two_readings_are_refused(labels, launch, words, rule):
    with pytest.raises(pt.PanelError, match=f"'launch' has .*two readings.*{words}.*week_start"):
        starts(shops(labels, launch), rule)


@pytest.mark.parametrize(
    ("days", "names"),
    [
        (first_days, ["week_start", "WeekStartDate", "wk_beginning", "week_commencing", "week_of"]),
        (last_days, ["week_end", "week_ending", "WeekEndDate", "weekending", "end_of_week"]),
    ],
)
@pytest.mark.parametrize("day", [0, 2, 6])
def test_a_name_says_which_day_labels_a_week(days, names, day):
    launch = WEEKS[9].start_time + pd.Timedelta(days=day)
    forms = [days(WEEKS), days(WEEKS).date, days(WEEKS).strftime("%m/%d/%Y")]
    forms += [days(WEEKS).strftime("%Y%m%d").astype(int), days(WEEKS).tz_localize("Asia/Tokyo")]
    for name, labels in zip(names, forms, strict=True):
        data = shops(labels, launch, name)
        assert [starts(data, rule.replace("when", name), name) for rule in RULES] == [9] * 3
    summary = pt.did(f"y ~ adopted(launch) | shop + {name}", data, cov_type="none").summary
    assert f"In '{name}', a label is the" in " ".join(str(summary).split())


def test_other_names_do_not():
    for name in ("calendar_week", "spend_week", "start_or_end"):
        with pytest.raises(pt.PanelError, match="two readings"):
            starts(shops(first_days(WEEKS), "2024-12-31", name), name=name)


def test_a_name_says_which_day_labels_a_fiscal_year():
    ends = pd.date_range("2001-06-30", periods=14, freq="12ME")
    assert starts(shops(ends, "2009-09-01", "year_end"), name="year_end") == 9
    begins = pd.date_range("2001-07-01", periods=14, freq="12MS")
    assert starts(shops(begins, "2010-03-01", "year_start"), name="year_start") == 8


@pytest.mark.parametrize("form", [int, lambda code: f"2024-{code % 100:02d}"])
def test_a_name_tells_weeks_from_months(form):
    labels, launch = [form(code) for code in range(202401, 202413)], pd.Timestamp("2024-02-27")
    assert starts(shops(labels, launch, "yearweek"), name="yearweek") == 8
    assert starts(shops(labels, launch, "year_month"), name="year_month") == 1


@pytest.mark.parametrize(
    "form",
    [
        "{0:%Y-%m-%d}/{1:%Y-%m-%d}",
        "{0:%Y-%m-%d} – {1:%Y-%m-%d}",
        "{0:%b %d, %Y} - {1:%b %d, %Y}",
        "{0:%b %d} - {1:%b %d, %Y}",
        "{0:%d/%m/%Y}-{1:%d/%m/%Y}",
        "{0:%m/%d/%y} to {1:%m/%d/%y}",
        "{0:%Y%m%d}-{1:%Y%m%d}",
        "{0:%G-%V}",
        "{0:%G/%V}",
        "{0:%G-W%V}",
        "Week {0:%V}, {0:%G}",
    ],
)
def test_weeks_as_programs_write_them(form):
    labels = [form.format(week.start_time, week.end_time) for week in WEEKS]
    data = shops(labels, pd.Timestamp("2025-01-05 18:00")).iloc[::-1]
    panel = pt.Panel.from_formula("y ~ adopted(launch) | shop + when", data)
    assert list(panel.periods) == labels and adoption_of(panel)[0] == 9


def test_a_year_and_a_week_in_two_columns():
    data = shops(WEEKS, pd.Timestamp("2025-01-01"))
    data[["year", "week"]] = data["when"].dt.start_time.dt.isocalendar()[["year", "week"]]
    assert starts(data, name="year:week") == 9


@pytest.mark.parametrize(
    ("labels", "name"),
    [
        ([*range(44, 53), *range(1, 6)], "week"),
        ([*range(44, 53), *range(1, 6)], "when"),
        ([f"W{k}" for k in (*range(10, 53), 1, 2)], "when"),
        ([9, 10, 11, 12, 1, 2, 3], "month"),
        ([*range(94, 100), *range(6)], "year"),
        ([*range(40, 52), *range(2, 9)], "week"),
    ],
)
def test_numbers_that_start_again_at_the_new_year(labels, name):
    data = shops(labels, labels[3], name).sample(frac=1, random_state=0)
    with pytest.raises(pt.PanelError, match=f"start again at the new year.*year:{name}"):
        starts(data, name=name)
    with pytest.warns(pt.SuspectDataWarning, match="start again"):
        pt.Panel.from_formula(f"y ~ adopted(launch) | shop + {name}", data, strict=False)
    declared = pd.Categorical(labels, labels, ordered=True)
    assert starts(shops(declared, labels[3], name), name=name) == 3


@pytest.mark.parametrize("labels", [[*range(27, 53), *range(1, 27)], [*range(7, 13), *range(1, 7)]])
def test_a_whole_year_that_starts_again_shows_in_the_rows(labels):
    data = shops(labels, labels[3])
    for rows in (data, data.iloc[np.argsort(data.index % len(labels), kind="stable")]):
        with pytest.raises(pt.PanelError, match="start again"):
            starts(rows)
    for rows in (data.sort_values("when"), data.sort_values("when", ascending=False)):
        assert starts(rows) == labels[3] - 1


def test_a_year_of_weeks_with_one_absent_is_in_order():
    assert starts(shops([k for k in range(1, 53) if k != 20], 9, "week"), name="week") == 8


@pytest.mark.parametrize("rule", RULES[:2])
@pytest.mark.parametrize(
    ("labels", "right", "wrong"),
    [
        (YEARS.year, 2010, 20100),
        (YEARS.year, 2010, 2910),
        (YEARS.year, 2010, 20104),
        (MONTHS.strftime("%Y%m").astype(int), 202112, 2021120),
        (MONTHS.strftime("%Y-%m"), "2021-12", "2121-12"),
        (range(1, 15), 10, 2010),
        (DAYS, DAYS[9], pd.Timestamp("2042-03-11")),
    ],
)
def test_a_launch_far_outside_the_calendar_is_refused(labels, right, wrong, rule):
    data = shops(labels, [right, wrong, None, None, None])
    with pytest.raises(pt.PanelError, match=f"{str(wrong)[:10]}.*far outside.*leave it blank"):
        starts(data, rule)
    with pytest.warns(pt.SuspectDataWarning, match="far outside"):
        panel = pt.Panel.from_formula(f"y ~ {rule} | shop + when", data, strict=False)
    assert adoption_of(panel)[:2].tolist() == [9, -1]


@pytest.mark.parametrize("late", [2019, 9999, 10000])
def test_a_later_launch_is_not(late):
    assert starts(shops(YEARS.year, [2010, late, None, None, None])) == 9


def test_a_code_for_never_does_not_change_how_other_codes_are_read():
    labels = first_days(MONTHS).strftime("%Y%m%d").astype(int)
    assert starts(shops(labels, [20211215, 99991231, None, None, None])) == 9


@pytest.mark.parametrize("rule", RULES[:2])
def test_zero_for_never_where_zero_is_a_period(rule):
    with pytest.raises(pt.PanelError, match="If 0 means never, make it blank"):
        starts(shops(range(14), [9, 9, 0, 0, 0]), rule)


def test_the_remedy_for_zero_works():
    data = shops(range(-4, 10), [5, 5, 0, 0, 0])
    with pytest.raises(pt.PanelError) as caught:
        starts(data)
    assert "adopted(launch.replace(0, np.nan))" in str(caught.value)
    assert starts(data, "adopted(launch.replace(0, np.nan))") == 9


@pytest.mark.parametrize("rule", [*RULES, "I((shop < 2) & (when >= 9))"])
def test_a_bare_number_beside_durations_is_refused(rule):
    with pytest.raises(pt.PanelError, match=r"has no unit.*to_timedelta"):
        starts(shops(pd.to_timedelta(range(14), "D"), 9), rule)


def test_a_fiscal_year_as_a_cut_off():
    data = shops(pd.period_range("2001", periods=14, freq="Y-JUN"), None)
    assert starts(data, "I((shop < 2) & (when >= 2010))") == 9
    assert starts(data, "I((shop < 2) & (when > 2009))") == 9


def test_a_cut_off_compares_labels_as_pandas_does():
    data = shops(first_days(MONTHS), None)
    assert starts(data, "I((shop < 2) & (when >= '2021-12-01'))") == 9
    assert starts(data, "I((shop < 2) & (when > '2021-11-30'))") == 9
    with pytest.raises(pt.PanelError, match="2021-12-01 to be before '2021-12-02'"):
        starts(data, "I((shop < 2) & (when >= '2021-12-02'))")
    assert starts(shops(YEARS.year, None), "I((shop < 2) & (when >= 2009.5))") == 9


@pytest.mark.parametrize(
    ("labels", "launch", "first"),
    [
        ([2020 + k / 4 for k in range(14)], 2022.3, 9),
        ([round(2020 + k / 12, 2) for k in range(20)], 2021 + 1 / 12, 13),
        ([2020 + k / 12 for k in range(20)], 2021.08, 13),
        ([y + q / 10 for y in (2020, 2021) for q in (1, 2, 3, 4)], pd.Timestamp("2021-05-15"), 5),
        ([y + m / 100 for y in (2020, 2021) for m in range(1, 13)], "2021-02-15", 13),
    ],
)
def test_years_with_decimals_are_quarters_or_months(labels, launch, first):
    assert starts(shops(labels, launch)) == first


def in_utc(dates):
    return dates.tz_localize("Europe/Berlin").tz_convert("UTC")


@pytest.mark.parametrize(
    ("labels", "doubtful", "rival", "certain", "first"),
    [
        (in_utc(first_days(MONTHS)), "2021-09-10", "2021-08-31", "2021-08-31 22:00Z", 6),
        (in_utc(DAYS), "2024-03-08", "2024-03-06|2024-03-07", "2024-03-07 23:00Z", 6),
        ([f"{y}/{y - 1999:02}" for y in range(2005, 2019)], "2011-03-01", "10/11", "2011-10-01", 6),
        ([f"FY{y}" for y in range(2005, 2019)], "2011-11-01", "FY2012", "2011-03-01", 6),
        ([f"2025-{k:02}" for k in range(4, 18)], "2025-03-03", "2025-09", "2025-10", 6),
    ],
)
def test_labels_that_do_not_say_when_they_start(labels, doubtful, rival, certain, first):
    with pytest.raises(pt.PanelError, match=f"two readings.*but .*({rival})"):
        starts(shops(labels, doubtful))
    assert starts(shops(labels, certain)) == first


@pytest.mark.parametrize(
    "labels",
    [
        first_days(MONTHS),
        first_days(MONTHS).date,
        first_days(MONTHS).tz_localize("Asia/Tokyo"),
        first_days(MONTHS).strftime("%Y-%m-%d"),
        MONTHS,
    ],
)
@pytest.mark.parametrize("day", [dt.date(2021, 9, 1), pd.Timestamp("2021-09-01"), "2021-09-01"])
def test_a_day_of_any_type_is_found_among_periods_of_any_type(labels, day):
    data = shops(labels, None)
    for rule in ("when >= day", "when == day", "~(when != day)", "when.isin([day])"):
        panel = pt.Panel.from_formula(f"y ~ I((shop == 0) & ({rule})) | shop + when", data)
        assert adoption_of(panel)[0] == 6


@pytest.mark.parametrize(
    "rule", ["(when.dt.month == 9) & (shop < 2)", "(when - launch).dt.days >= 0"]
)
def test_date_objects_have_the_accessor(rule):
    assert starts(shops(first_days(MONTHS).date, dt.date(2021, 9, 1)), f"I({rule})") == 6


@pytest.mark.parametrize(
    "rule",
    [
        "(when - launch).dt.days >= 0",
        "launch - when <= pd.Timedelta(0)",
        "((when - pd.Timestamp('2021-09-10')).dt.days >= 0) & (shop < 2)",
    ],
)
def test_counting_from_a_date_inside_a_period_is_refused(rule):
    with pytest.raises(pt.PanelError, match="2021-09-01 to be before 2021-09-10"):
        starts(shops(first_days(MONTHS), pd.Timestamp("2021-09-10")), f"I({rule})")


@pytest.mark.parametrize(
    "rule",
    [
        "launch - when <= 0",
        "~(0 < launch - when)",
        "abs(when - launch - 1) <= 1",
        "when - launch >= 0",
    ],
)
def test_a_blank_date_never_comes_whichever_way_it_is_subtracted(rule):
    data = shops(range(2005, 2023), [2011, 2015, None, None, None])
    panel = pt.Panel.from_formula(f"y ~ I({rule}) | shop + when", data)
    assert adoption_of(panel).tolist() == [6, 10, -1, -1, -1]


@pytest.mark.parametrize("rule", RULES)
def test_the_summary_names_a_date_after_the_last_period(rule):
    data = shops(range(2005, 2023), [2015, 2071, 9999, None, None])
    summary = pt.did(f"y ~ {rule} | shop + when", data, cov_type="none").summary
    assert "'launch' is after the last period are controls: 2071" in " ".join(str(summary).split())

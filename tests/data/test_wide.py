"""Wide tables load as offices publish them, and give the estimate of the clean table."""

import io

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt

pytestmark = pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")

CODES = ["AT", "BE", "CZ", "DK", "EE", "FI", "HU"]
NAMES = ["Austria", "Belgium", "Czechia", "Denmark", "Estonia", "Finland", "Hungary"]
YEARS = range(2008, 2020)
CLEAN = pd.DataFrame(np.random.default_rng(2).normal(40, 3, (7, 12)).round(1), NAMES, YEARS)
CLEAN.iloc[4, 0] = np.nan


def check(table, key="Czechia", start=2016):
    found = pt.did(pt.Panel.from_wide(table, {key: start}), cov_type="none")
    right = pt.did(pt.Panel.from_wide(CLEAN, {"Czechia": 2016}), cov_type="none")
    np.testing.assert_allclose(found.cell_effects, right.cell_effects)
    assert found.nobs == CLEAN.count().sum()
    return " ".join(str(found.summary).split())


def cells(name, blank):
    return [blank if np.isnan(value) else str(value) for value in CLEAN.loc[name]]


def csv(rows, end="\n", **options):
    text = "".join(",".join(f'"{item}"' for item in row) + end for row in rows)
    return pd.read_csv(io.StringIO(text), **options)


def excel(rows, **options):
    file = io.BytesIO()
    pd.DataFrame(dict(enumerate(row)) for row in rows).to_excel(file, header=False, index=False)
    return pd.read_excel(io.BytesIO(file.getvalue()), **options)


def world_bank():
    rows = [["Data Source", "World Development Indicators"], [], ["Last Updated", "2024-06-28"], []]
    about = ["Country Name", "Country Code", "Indicator Name", "Indicator Code"]
    rows.append([*about, 2006, 2007, *YEARS, 2020])
    for name, code in zip(NAMES, CODES, strict=True):
        rows.append([name, code, "Ages 15-64 (%)", "SP.POP.1564", "", "", *cells(name, ""), ""])
    return [*rows, ["Not classified", "INX", "Ages 15-64 (%)", "SP.POP.1564", *[""] * 15]]


@pytest.mark.parametrize("index_col", [None, 0, 1])
@pytest.mark.parametrize("key", ["Czechia", "CZ"])
def test_the_world_banks_download(key, index_col):
    summary = check(csv(world_bank(), ",\n", skiprows=4, index_col=index_col), key)
    assert "have no number, and are passed over" in summary
    assert "Indicator Name" in summary


@pytest.mark.parametrize("skiprows", [0, 4])
def test_the_world_banks_spreadsheet(skiprows):
    check(excel(world_bank(), skiprows=skiprows))


def databank(series):
    rows = [["Series Name", "Series Code", "Country Name", "Country Code"]]
    rows[0] += [f"{year} [YR{year}]" for year in [*YEARS, 2020]]
    for title in series:
        for name, code in zip(NAMES, CODES, strict=True):
            rows.append([title, "NY.GDP", name, code, *cells(name, ".."), ".."])
    footer = [
        "",
        "",
        "Data from database: World Development Indicators",
        "Last Updated: 06/28/2024",
    ]
    return csv([*rows, *([line, *[""] * 16] for line in footer)])


@pytest.mark.parametrize("start", [2016, "2016", "2016 [YR2016]"])
def test_databank(start):
    check(databank(["GDP (constant 2015 US$)"]), start=start)


def test_a_mistyped_unit_is_looked_for_in_the_text():
    with pytest.raises(pt.PanelError, match="Did you mean 'Czechia'"):
        check(databank(["GDP"]), "Czechya")


def test_several_series_are_refused():
    with pytest.raises(pt.PanelError, match=r"repeats labels.*'Austria'.*several series"):
        check(databank(["GDP", "Population"]))


def test_databank_with_a_column_for_each_country():
    table = CLEAN.T.rename_axis("Time").reset_index()
    table.insert(1, "Time Code", [f"YR{year}" for year in YEARS])
    table.insert(0, "Series Name", "GDP")
    text = table.to_csv(index=False, na_rep="..") + ",,\nLast Updated: 06/28/2024,,\n"
    check(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("key", ["CZ", "A,PC_GDP,CZ"])
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("index_col", [None, 0])
def test_eurostats_tsv(key, way, index_col):
    lines = ["freq,unit,geo\\TIME_PERIOD\t" + "\t".join(f"{year} " for year in YEARS[::way])]
    for name, code in zip(NAMES, CODES, strict=True):
        flags = {"Czechia": "p", "Estonia": "bu"}.get(name, "")
        values = [f"{value} {flags}" for value in cells(name, ":")[::way]]
        lines.append("\t".join([f"A,PC_GDP,{code}", *values]))
    lines.append("\t".join(["A,PC_GDP,XK", ": @C", ": m", *[": "] * 10]))
    table = pd.read_csv(io.StringIO("\n".join(lines)), sep="\t", index_col=index_col)
    assert "Flags after a number" in check(table, key)


@pytest.mark.parametrize("skiprows", [0, 6])
@pytest.mark.parametrize("flagged", [False, True])
def test_eurostats_spreadsheet(skiprows, flagged):
    def spaced(values, flag=None):
        return [item for value in values for item in ([value, flag] if flagged else [value])]

    rows = [["Data extracted on 01/02/2024 from [ESTAT]"], ["Dataset:", "Debt [gov_10dd]"]]
    rows += [["Last updated:", "23/10/2023 11:00"], [], ["Time frequency", None, "Annual"], []]
    rows += [["TIME", *spaced(map(str, YEARS))], ["GEO (Labels)"]]
    for name in NAMES:
        values = CLEAN.loc[name].astype(object).fillna(":")
        rows.append([name, *spaced(values, "p" if name == "Belgium" else None)])
    rows += [
        [],
        ["Special value"],
        [":", "not available"],
        ["Available flags:"],
        ["p", "provisional"],
    ]
    check(excel(rows, skiprows=skiprows))


@pytest.mark.parametrize("turn", [lambda table: table, lambda table: table.T])
def test_blank_lines_and_text_on_either_axis(turn):
    table = CLEAN.assign(note="see the annex", blank=np.nan, spaces=" ")
    table.loc["Source"] = np.nan
    check(turn(table))


def test_a_column_of_other_numbers_is_named():
    with pytest.raises(pt.PanelError, match="no order that is certain: 'Total'"):
        check(CLEAN.assign(Total=CLEAN.sum(axis=1)))


@pytest.mark.parametrize("text", ["12.5 kg", "1.2 m", "(3.5)"])
def test_numbers_that_cannot_be_read_are_not_passed_over(text):
    table = CLEAN.astype(object)
    table[2019] = text
    with pytest.raises(pt.PanelError, match="not plainly numbers"):
        check(table)


def test_event_time_counts_from_a_blank_column():
    table = CLEAN.copy()
    table[2016] = np.nan
    result = pt.did(pt.Panel.from_wide(table, {"Czechia": 2016}), cov_type="none")
    assert result.effects().index.tolist() == [1, 2, 3]

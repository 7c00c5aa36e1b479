"""The table and the plots of several fits."""

import csv
import io
import itertools
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import panel_trop as pt
from panel_trop.fitting.fit import Fits, Key
from panel_trop.presentation.journal import journal
from panel_trop.presentation.set_plots import KINDS, draw
from tests.helpers import FORMULA, generate
from tests.presentation.tex import compile_latex

DATA = generate(n=10, starts=(7, 8), factors=0)
DATA = DATA.assign(big=1e6 * DATA["y"], tiny=1e-5 * DATA["y"])
LONG = "<b>Pay</b> & 50% of $β_1$ -- [in a label that is far longer than any column would be]"


@pytest.fixture(scope="module")
def results():
    return {
        Key(y, x, None, name): getattr(pt, name)(
            f"{y} ~ treated {'+ x' * bool(x)} | unit + time", DATA, reps=8
        )
        for y, x, name in itertools.product(["y", "big", "tiny"], ["", "x"], ["did", "sc"])
    }


@pytest.fixture(scope="module")
def fits(results):
    members = {key: result._fit for key, result in results.items()}
    return Fits(members | {Key("y", "x", None, "sc"): "It has no <donor>."})


def cells(table):
    return list(csv.reader(io.StringIO(table.as_csv())))


def value(cell):
    return float(cell.strip("'()*").replace(",", ""))


def axes():
    return Figure(layout="constrained").subplots()


def marks(ax):
    return [container.lines[0].get_xydata() for container in ax.containers]


def test_each_column_holds_its_fit_to_the_digits_that_matter(results, fits):
    rows = cells(journal(fits))
    assert rows[1][1:] == ["y"] * 4 + ["big"] * 4 + ["tiny"] * 4
    assert rows[3][1:3] == ["DID", "SC"] and rows[4][1:] == [f"({k})" for k in range(1, 13)]
    named = {row[0]: row for row in rows}
    for k, (key, result) in enumerate(results.items(), 1):
        if key in fits.failures:
            assert not any(row[k] for row in rows[5:])
            continue
        error = result.std_errors.iloc[0]
        assert abs(value(rows[5][k]) - result.att) < 0.05 * error
        assert value(rows[6][k]) == pytest.approx(error, rel=0.05)
        assert rows[5][k].count("*") == sum(result.pvalues.iloc[0] < p for p in (0.1, 0.05, 0.01))
        before = DATA.query("unit < 'u02' and not treated")[key.outcome].mean()
        assert value(named["Treated mean before"][k]) == pytest.approx(before, rel=0.02)
        assert [named[f"{who} units"][k] for who in ("Treated", "Control")] == ["2", "8"]
    assert "Not fitted, (4): It has no <donor>." in named


def test_heads_span_their_columns_and_labels_stay_text(fits, tmp_path):
    table = journal(fits, {"y": LONG, "treated": LONG, "x": "=x", "N": "Cells", "sc": "S"}, LONG)
    root = ElementTree.fromstring(table.as_html())
    heads = [[(th.get("colspan"), "".join(th.itertext())) for th in tr] for tr in root.iter("tr")]
    assert heads[0] == [("1", ""), ("4", LONG), ("4", "big"), ("4", "tiny")]
    assert heads[1][1:3] == [("2", "No covariates"), ("2", "+ =x")] and heads[2][2] == ("1", "S")
    assert table.as_text().count(LONG) == 3 and {"Cells", "'=x"} <= {r[0] for r in cells(table)}
    assert r"\cmidrule(lr){2-3}" in table.as_latex() and r"\caption{\textless" in table.as_latex()
    assert re.findall(r"\((\d+)\)(?= [&\\])", table.as_latex())[:4] == list("1234")
    assert "Overfull" not in compile_latex(table.as_latex(), tmp_path)


def test_the_choice_of_rows_and_digits(fits):
    rows = cells(journal(fits, stats=["n_periods", "nobs"], stars=False, digits=2))
    assert [row[:2] for row in rows[9:11]] == [["Periods", "10"], ["Observations", "100"]]
    assert re.fullmatch(r"\d\.\d\d", rows[5][1])
    with pytest.raises(pt.PanelError, match="n_treated"):
        journal(fits, stats=["treated"])


def test_compare_groups_tuples_and_plots_them(results):
    one, two, three = list(results.values())[:3]
    table = pt.compare(
        {("a", "p"): one, ("a", "q"): two, ("b", "p"): three}, labels={"a": "A"}, caption="Mine"
    )
    assert [row[1:] for row in cells(table.summary)[1:3]] == [["A", "A", "b"], ["p", "q", "p"]]
    assert table.params["a"].loc["treated"].tolist() == [one.att, two.att]
    assert r"\caption{Mine}" in table.summary().as_latex()
    drawn = np.vstack(marks(table.plot(ax=axes())))
    assert drawn[np.argsort(drawn[:, 1]), 0].tolist() == [one.att, two.att, three.att]


def test_only_an_estimators_own_settings_are_shown(results):
    did, mc = next(iter(results.values())), pt.mc(FORMULA, DATA, lambda_nn=1.0, cov_type="none")
    assert "lambda" not in f"{did.summary()}{pt.compare([did])}"
    assert did.__maketables_stat__("lambda_nn") is None
    assert re.findall(r"lambda_\w+", f"{mc.summary}{pt.compare([did, mc])}") == ["lambda_nn"] * 2


@pytest.mark.parametrize("kind", KINDS)
def test_unlike_outcomes_are_drawn_in_the_units_that_their_names_give(results, kind):
    own = {key: r for key, r in results.items() if (key.covariates, key.estimator) == ("", "did")}
    ax = draw(Fits({k: r._fit for k, r in own.items()}), kind, axes(), leads=0, labels={"y": LONG})
    ax.figure.draw_without_rendering()
    names = " ".join(t.get_text() for t in ax.figure.findobj(lambda a: hasattr(a, "get_text")))
    assert "big (in units of 1,000,000)" in names and "tiny (in units of 1e-05)" in names
    plain = next(iter(own.values()))
    wanted = plain.effects()["estimate"] if kind == "event_study" else [plain.att]
    drawn = np.vstack(marks(ax))[:, int(kind != "coefficients")]
    np.testing.assert_allclose(drawn, np.tile(wanted, 3), rtol=1e-6)


def test_the_curve_is_sorted_over_the_choices_behind_each_estimate(results):
    own = {key: result for key, result in results.items() if key.outcome == "y"}
    ax = draw(Fits({key: result._fit for key, result in own.items()}), "specifications", axes())
    grid, order = ax.figure.axes[1], sorted(own, key=lambda key: own[key].att)
    assert sorted(map(tuple, np.vstack(marks(ax)))) == list(
        enumerate((own[k].att for k in order), 1)
    )
    names = [label.get_text() for label in grid.get_yticklabels()]
    dots = np.vstack([line.get_xydata() for line in grid.lines if line.get_ls() == "None"])
    for x, key in enumerate(order, 1):
        marked = {names[int(y)] for y in dots[dots[:, 0] == x, 1]}
        assert marked == {key.covariates or "No covariates", key.estimator.upper()}


@pytest.mark.parametrize("looks", [({}, {}), ({"label": "A"}, {"label": "B", "color": "k"})])
def test_two_event_studies_on_one_axis_hide_nothing(results, looks):
    ax, pair = axes(), list(results.values())[:2]
    for result, look in zip(pair, looks, strict=True):
        result.plot("event_study", ax, leads=2, **look)
        ax.set_ylabel(ax.get_ylabel() if len(ax.containers) == 2 else "Mine")
    first, second = marks(ax)
    assert not ax.patches and (first[:, 0] < second[:, 0]).all() and ax.get_ylabel() == "Mine"
    for drawn, result in zip((first, second), pair, strict=True):
        np.testing.assert_array_equal(drawn[:, 1], result.event_study(2)["estimate"])
        assert ax.get_ylim()[0] < result.event_study(2)["lower"].min()
    assert len({container.lines[0].get_color() for container in ax.containers}) == 2
    keys = [key.get_text() for key in ax.get_legend().get_texts()]
    assert keys == (["A", "B"] if looks[0] else ["DID", "SC"])


def test_arms_stand_side_by_side():
    arms = {name: DATA["treated"] * (DATA["unit"] == u) for name, u in (("a", "u00"), ("b", "u01"))}
    result = pt.did("y ~ arms(a, b) | unit + time", DATA.assign(**arms), reps=8)
    ax, table = result.plot("event_study", axes(), leads=2), result.event_study(2)
    for drawn, arm in zip(marks(ax), "ab", strict=True):
        np.testing.assert_array_equal(drawn[:, 1], table.loc[arm, "estimate"])
    fits = Fits({Key("y", "", None, "did"): result._fit})
    np.testing.assert_array_equal(np.vstack(marks(draw(fits, ax=axes())))[:, 0], result.params)
    assert [row[0] for row in cells(journal(fits))[3:7]] == ["a", "", "b", ""]


def test_strata_are_named():
    data = DATA.assign(half=DATA["unit"].str[-1].astype(int) % 2)
    result = pt.did(f"{FORMULA} + half:time", data, reps=8)
    assert re.search("Compared within +half", str(pt.compare([result])))
    assert result.__maketables_fixef_string__ == "unit+half:time"


def test_the_running_total_ends_at_the_total(results):
    result = next(iter(results.values()))
    ax = result.plot("cumulative", axes(), label="Mine", color="red")
    (line,) = (line for line in ax.lines if line.get_label() == "Mine")
    wanted = result.cell_effects.groupby(level=1).sum().cumsum()
    np.testing.assert_allclose(line.get_xydata(), wanted.reset_index())
    assert line.get_color() == "red" and len(ax.collections) == 1
    with pytest.raises(pt.PanelError, match="color"):
        result.plot(color="reddish")


def test_a_title_of_the_users_does_not_hide_the_estimator(results):
    did, sc = (results["y", "", None, name]._fit for name in ("did", "sc"))
    titled = Fits({Key("y", "", None, "Main"): did, Key("y", "", None, "Other"): sc})
    assert ["Estimator", did.traits.title, sc.traits.title] in cells(journal(titled))
    same = Fits(dict.fromkeys(titled.members, did))
    assert "Estimator: DID." in journal(same).notes[0]


def test_titles_that_read_the_same_lose_no_column(results):
    with pytest.raises(pt.PanelError, match="read the same"):
        pt.compare(dict(zip([1, "1"], results.values(), strict=False)))


@pytest.mark.parametrize("kind", ["gap", "event_study", "weights"])
def test_a_label_that_starts_with_an_underscore_stays_in_the_key(results, kind):
    ax = Figure().subplots()
    for name in ("did", "sc"):
        results["y", "", None, name].plot(kind, ax, label=f"_{name}")
        assert f"_{name}" in [text.get_text().strip() for text in ax.get_legend().get_texts()]

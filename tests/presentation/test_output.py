import csv
import io
import itertools
import pickle
import sys

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linearmodels import PanelOLS
from linearmodels.panel import compare

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, POINT, SMOKING, generate
from tests.presentation.tex import compile_latex

KINDS = ["trajectory", "gap", "event_study", "weights", "placebo", "tuning"]
KINDS += ["placebo_paths", "leave_one_out", "bias_bounds", "cumulative"]
ODD = "a_b & <i>50%</i> $x$"


@pytest.fixture(scope="module")
def three(smoking):
    data = pt.datasets.load_prop99()
    model = PanelOLS.from_formula(
        "packs ~ treated + EntityEffects + TimeEffects", data.set_index(["state", "year"])
    )
    return {"TROP": smoking, "SDID": pt.sdid(SMOKING, data), "TWFE": model.fit()}


@pytest.fixture(scope="module")
def odd():
    data = generate(starts=(7,)).rename(columns={"y": ODD, "treated": "=1+1", "time": r"$\bad{$"})
    data["unit"] = data["unit"].replace({"u00": r"$\bad{$", "u01": ODD, "u02": ODD.upper()})
    data.loc[12, ODD] = float("nan")  # so that a warning names the unit
    with pytest.warns(pt.MissingDataWarning):
        return pt.trop(rf"`{ODD}` ~ `=1+1` | unit + `$\bad{{$`", data)


ROUTES = {
    "compare": lambda three: pt.compare(three).summary.as_latex(),
    "linearmodels": lambda three: compare(
        {k: v.to_linearmodels() if k != "TWFE" else v for k, v in three.items()},
        precision="std_errors",
    ).summary.as_latex(),
    "maketables": lambda three: maketables.ETable(list(three.values())).make(type="tex"),
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_three_routes_to_a_table(route, three, tmp_path):
    latex = route(three)
    for result in three.values():
        assert f"{abs(result.params.iloc[0]):.4f}"[:4] in latex
        assert f"({result.std_errors.iloc[0]:.4f}"[:4] in latex
    compile_latex(latex, tmp_path)


def test_compare_leaves_meaningless_slots_blank(three):
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(pt.compare(three).summary.as_csv()))}
    assert rows["Estimator"] == ["TROP (local)", "SDID", "PanelOLS"]
    assert rows["Treated units"] == ["1", "1", ""] and rows["lambda_time"][1:] == ["", ""]
    assert [cell.count("*") for cell in rows["treated"]] == [2, 3, 3]
    assert np.isnan(three["TROP"].to_linearmodels().rsquared)


def test_labels_stay_text_in_tables(odd, tmp_path):
    for summary in (odd.summary, pt.compare({ODD: odd, "[@x]": odd}).summary):
        assert ODD in summary.as_text()
        assert "<i>" not in summary.as_html() and "a_b &amp; &lt;i&gt;50%" in summary.as_html()
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert "'=1+1" in cells and not any(cell.startswith("=") for cell in cells)
        assert r"a\_b \& \textless{}i\textgreater{}50\%" in summary.as_latex()
        compile_latex(summary.as_latex(), tmp_path)


@pytest.mark.parametrize("kind", [*KINDS, "panel"])
def test_labels_stay_text_in_plots(odd, kind):
    ax = odd.panel.plot() if kind == "panel" else odd.plot(kind)
    ax.figure.canvas.draw()  # mathematics that matplotlib cannot parse would raise here
    texts = [text.get_text() for text in ax.figure.findobj(plt.Text)]
    assert not any("$" in text.replace(r"\$", "") for text in texts)


@pytest.mark.parametrize("own_axes", [False, True])
@pytest.mark.parametrize("kind", ["trajectory", "gap", "placebo", "bias_bounds", "panel"])
def test_the_legend_is_in_the_figure_and_clear_of_a_title(smoking, kind, own_axes):
    ax = plt.subplots()[1] if own_axes else None
    ax = smoking.panel.plot(ax=ax) if kind == "panel" else smoking.plot(kind, ax=ax)
    ax.set_title("California, with and without Proposition 99")
    ax.figure.canvas.draw()
    key = ax.get_legend().get_window_extent()
    assert not any(key.overlaps(label.get_window_extent()) for label in (ax.title, ax.xaxis.label))
    assert all(ax.figure.bbox.contains(*corner) for corner in key.corners())


@pytest.mark.parametrize("layout", ["%Y-%m-%d", "%d %B %Y"])
def test_dates_as_text_do_not_touch(layout):
    days = pd.date_range("2021-09-13", periods=105).strftime(layout)
    data = pd.MultiIndex.from_product([list("abcd"), days], names=["unit", "time"]).to_frame(False)
    data = data.assign(y=np.sin(data.index), treated=data.index >= len(data) - 5)
    result = pt.did(FORMULA, data, cov_type="none")
    for ax in (result.plot(), result.panel.plot()):
        ax.figure.canvas.draw()
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert len(boxes) > 1 and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


def designs():
    months = pd.period_range("2020-01", periods=10, freq="M")
    staggered = generate(n=16, starts=(5, 6, 7, 8, 8))
    switching = generate().assign(treated=lambda d: d["treated"] * (d["time"] != 2008))
    yield staggered.assign(time=months[staggered["time"] - 2000])
    yield switching.assign(
        time=months.to_timestamp().tz_localize("Asia/Tokyo")[switching["time"] - 2000]
    )
    yield generate(n=1000).assign(time=lambda d: "wave " + d["time"].astype(str))


@pytest.mark.parametrize(
    "data", list(designs()), ids=["staggered", "on and off", "a thousand units"]
)
def test_every_plot_on_every_design(data, tmp_path):
    result = pt.trop(FORMULA, data, method="pooled", lambda_unit=0.3, lambda_nn=np.inf, reps=10)
    for kind in KINDS:
        _, ax = plt.subplots()
        assert result.plot(kind, ax=ax) is ax and ax.has_data() and len(result.plot_data(kind))
        ax.figure.canvas.draw()
    assert len(result.panel.plot().get_yticklabels()) <= 20
    result.to_xarray().to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as again:
        xr.testing.assert_identical(again.load(), result.to_xarray())


def test_the_numbers_behind_the_trajectory(smoking):
    table = smoking.plot_data()
    np.testing.assert_allclose(
        (table["observed"] - table["counterfactual"]).loc[1989:], smoking.cell_effects
    )
    np.testing.assert_array_equal(smoking.plot().lines[0].get_ydata(), table["observed"])


def test_the_counterfactual_before_treatment_is_the_nearest_cells_fit(data):
    from tests.helpers import convex_fit, wide

    result = pt.trop(FORMULA, data, **POINT)
    y, w = wide(data, "y"), wide(data, "treated")
    fit = convex_fit(y, np.outer(*result.weights("u01", 2007)) * (1 - w), 1.0)[0]
    dataset = result.to_xarray()
    np.testing.assert_allclose(dataset["counterfactual"].sel(unit="u01")[:8], fit[1, :8], atol=1e-4)
    assert dataset["counterfactual"][2:].isnull().all() and dataset[
        "effect"
    ].mean() == pytest.approx(result.att)


def test_a_result_pickles_with_a_local_function_in_its_formula(data):
    def halve(values):
        return values / 2

    result = pt.trop("y ~ treated + halve(x) | unit + time", data, reps=10, **FIXED)
    again = pickle.loads(pickle.dumps(result))
    assert str(again.summary) == str(result.summary) and again.event_study(2).equals(
        result.event_study(2)
    )


def test_a_result_is_immutable_and_reading_it_never_refits(smoking, monkeypatch):
    monkeypatch.setattr("panel_trop.estimators.trop.solve", None)
    before = str(smoking.summary)
    for name in ("params", "std_errors", "cov", "cell_effects", "tuning", "draws"):
        values = getattr(smoking, name)
        values[:] = 0
    with pytest.raises(AttributeError):
        smoking.att = 0
    assert repr(smoking) == before and smoking.effects()["std_error"].min() > 0


def test_a_missing_extra_is_named(smoking, monkeypatch):
    for module in ("matplotlib", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    for plot in (smoking.plot, smoking.panel.plot):
        with pytest.raises(ImportError, match=r"panel-trop\[plot\]"):
            plot()

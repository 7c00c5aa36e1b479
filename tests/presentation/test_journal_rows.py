"""The rows that a journal's table needs, and pyfixest's results beside ours."""

import csv
import io

import maketables
import numpy as np
import pyfixest
import pytest
from matplotlib.figure import Figure

import panel_trop as pt
from tests.helpers import generate
from tests.presentation.tex import compile_latex

pytestmark = pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning", "ignore:The inplace")

DATA = generate(n=24, starts=(6, 7) * 6, factors=0)
NUMBER = DATA["unit"].str[1:].astype(int)
DATA = DATA.assign(state=NUMBER // 2, pop_2013=1.0 + NUMBER % 5, x2=DATA["x"] ** 2)
DATA = DATA.assign(post=DATA["treated"])
OPTIONS = {"weights": "pop_2013", "cluster": "state", "reps": 12}


@pytest.fixture(scope="module")
def fits():
    return pt.fit_many("y ~ treated + csw0(x, x2) | unit + time", DATA, ["did"], **OPTIONS)


@pytest.fixture(scope="module")
def twfe():
    formula = "y ~ post + x | unit + time"
    return pyfixest.feols(formula, DATA, weights="pop_2013", vcov={"CRV1": "state"})


def rows(table):
    return {row[0]: row[1:] for row in csv.reader(io.StringIO(table.as_csv()))}


def test_clusters_and_weights_have_rows_where_they_are_used(fits):
    plain = pt.did("y ~ treated | unit + time", DATA, reps=4)
    own = rows(fits.table({"pop_2013": "Adults"}))
    assert own["Clusters"] == ["12"] * 3 and own["Weights"] == ["Adults"] * 3
    both = rows(pt.compare([plain, fits.to_list()[0]]).summary)
    assert both["Weights"] == ["None", "pop_2013"] and both["Clustered by"] == ["", "state"]
    assert not {"Weights", "Clusters", "Controls"} & rows(pt.compare([plain]).summary).keys()
    assert "Weighted by pop_2013" in fits.table(stats=["N"]).notes[0]


def test_the_test_of_the_leads_is_each_fits_own(fits):
    wanted = [f"{result.pretrend_test().pvalue:.3f}" for result in fits.values()]
    assert rows(fits.table(stats=["pretrend"]))["Pre-trend p-value"] == wanted
    short = pt.did("y ~ treated | unit + time", generate(t=2, starts=(1, 1)), reps=4)
    table = pt.compare([short, fits.to_list()[0]], stats="pretrend").summary
    assert rows(table)["Pre-trend p-value"] == ["", wanted[0]]


@pytest.mark.parametrize(
    ("options", "terms", "name", "marks"),
    [
        ({"keep": "treated"}, ["treated"], "Controls", ["No", "Yes", "Yes"]),
        ({"drop": "^x"}, ["treated"], "Controls", ["No", "Yes", "Yes"]),
        ({"drop": "x"}, ["treated", "x2"], "Other controls", ["No", "Yes", "Yes"]),
        ({"keep": ["x", "treated"]}, ["x", "treated"], "Other controls", ["No", "No", "Yes"]),
        ({"stats": ["controls"]}, ["treated", "x", "x2"], "Controls", ["No", "Yes", "Yes"]),
    ],
)
def test_hidden_covariates_leave_a_row(fits, options, terms, name, marks):
    for table in (fits.table(**options), pt.compare(fits.to_list(), **options).summary):
        found = rows(table)
        assert [term for term in found if term in ("treated", "x", "x2")] == terms
        assert found[name] == marks


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "treatd"}, "Did you mean 'treated'"),
        ({"drop": "log(x"}, "matches no term"),
        ({"drop": "."}, "no term to show"),
        ({"keep": 3}, "term's name"),
    ],
)
def test_a_slip_in_keep_or_drop_is_refused(fits, options, message):
    with pytest.raises(pt.PanelError, match=message):
        fits.table(**options)


def test_pyfixest_stands_beside_ours(fits, twfe):
    ours = fits.to_list()[1]
    labels = {"treated": "Law", "post": "Law"}
    both = pt.compare({"DID": ours, "TWFE": twfe}, labels=labels, keep="Law", stars=False)
    found = rows(both.summary)
    assert found["Law"] == [f"{ours.att:.4f}", f"{twfe.coef()['post']:.4f}"]
    assert found["Controls"] == ["Yes", "Yes"] and found["Clusters"] == ["12", "12"]
    assert found["Weights"] == ["pop_2013"] * 2 and found["No. Observations"] == ["240"] * 2
    assert both.std_errors.loc["x", "TWFE"] == twfe.se()["x"]
    ax = both.plot(ax=Figure().subplots(), level=0.9)
    ends = [s[:, 0] for bars in ax.containers for s in bars.lines[2][0].get_segments()]
    np.testing.assert_allclose(ends[-1], twfe.confint(alpha=0.1).loc["post"])


def test_one_label_for_two_terms_of_a_column_loses_neither(fits):
    table = fits.table({"x": "Price", "x2": "Price"})
    assert table.as_csv().count("\nPrice,") == 2


def test_several_pyfixest_fits_are_refused_with_the_remedy():
    with pytest.raises(pt.PanelError, match="to_list"):
        pt.compare([pyfixest.feols("y ~ sw(x, x2) | unit", DATA)])


def test_warnings_take_the_labels_and_all_stays_text(tmp_path):
    label = "=<b>People</b> & 5% of $x_1$"
    result = pt.did("y ~ treated + pop_2013 + x | unit + time", DATA, **OPTIONS)
    table = pt.compare([result], labels={"pop_2013": label, "x": label}, drop="x").summary
    assert label in table.warnings[0] and "pop_2013" not in table.as_text()
    assert rows(table)["Weights"] == [f"'{label}"] and "<b>People" not in table.as_html()
    other = maketables.ETable([result]).make(type="tex")
    assert "Weights" in other and "12" in other
    assert "pop_2013" not in other
    compile_latex(table.as_latex(), tmp_path)


def test_a_baseline_covariate_is_one_row(fits):
    result = pt.did("y ~ treated + baseline(x) | unit + time", DATA, base_period="last", reps=4)
    columns = [fits.to_list()[0], result]
    found = rows(pt.compare(columns).summary)
    assert [term for term in found if "baseline" in term] == ["baseline(x)"]
    assert found["baseline(x)"] == ["", "Yes"] and found["Estimator"][0] != found["Estimator"][1]
    hidden = pt.compare(columns, drop="baseline(x)").summary
    assert rows(hidden)["Controls"] == ["No", "Yes"] and "in (2): baseline(x)." in hidden.notes[0]


def test_an_estimate_near_zero_has_the_decimals_of_its_standard_error(fits):
    first = fits.to_list()[0]
    data = DATA.assign(y=1000 * (DATA["y"] - first.att * DATA["treated"]) + 0.03 * DATA["treated"])
    result = pt.did("y ~ treated | unit + time", data, **OPTIONS)
    assert rows(pt.compare([result], digits=2).summary)["treated"] == ["0.03"]

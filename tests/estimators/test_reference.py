import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import CASTLE, FORMULA, ROOT, SMOKING, generate, public, wide

REFERENCE = ROOT / "tests" / "reference"
CASES = pd.read_csv(REFERENCE / "cases.csv").fillna({"covariate_method": "residualize"})
OPTIONS = ["method", "covariate_method", "lambda_time", "lambda_unit", "lambda_nn"]


@pytest.mark.parametrize("case", CASES.to_dict("records"), ids=CASES["case"])
def test_reference_case(case):
    name = case["file"].split("/")[1]
    data = pd.read_csv(REFERENCE / name) if name == "onoff.csv" else public(name[:-4])
    result = pt.trop(case["formula"], data, cov_type="none", **{k: case[k] for k in OPTIONS})
    tolerance = 1e-4 * data[case["formula"].split()[0]].std()
    assert result.converged and result.duality_gap <= 1e-5
    assert result.att == pytest.approx(case["att"], abs=tolerance)
    if case["method"] == "local":
        cells = pd.read_csv(REFERENCE / "cell_effects.csv").query(f"case == {case['case']!r}")
        expected = cells.set_index(["unit", "period"])["effect"].to_dict()
        assert result.cell_effects.to_dict() == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("estimator", "att", "tolerance"),
    [
        (pt.did, -27.349, 0.01),
        (pt.sc, -19.514, 0.01),
        (pt.difp, -11.109, 0.01),
        (pt.sdid, -15.60, 0.05),
    ],
)
def test_rivals_on_proposition_99(estimator, att, tolerance):
    result = estimator(SMOKING, pt.datasets.load_prop99())
    assert result.att == pytest.approx(att, abs=tolerance)
    assert result.converged and result.cov_type == "studentized" and len(result.draws) == 38


@pytest.mark.parametrize("penalty", [np.inf, 0.5])
def test_pooled_agrees_with_the_authors_package(penalty):
    authors = pytest.importorskip("trop")
    data = generate(n=16, t=12, starts=(8, 8, 8))
    y, w = wide(data, "y"), wide(data, "treated")
    theirs = authors.TROP_TWFE_average(y, w, [0, 1, 2], 0.4, 0.15, penalty, treated_periods=4)
    options = {"lambda_time": 0.15, "lambda_unit": 0.4, "lambda_nn": penalty}
    ours = pt.trop(FORMULA, data, method="pooled", cov_type="none", **options)
    assert ours.att == pytest.approx(theirs, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("germany", "gdp ~ treated | country + year"),
        ("basque", "gdpcap ~ treated | region + year"),
        ("castle", CASTLE),
        ("turnout", "turnout ~ policy_edr + policy_mail_in + policy_motor | abb + year"),
    ],
)
def test_the_default_call_on_real_panels_gives_no_warning(name, formula):
    result = pt.trop(formula, public(name))
    assert result.converged and not result.warnings and (result.std_errors > 0).all()


def test_naturalization_names_its_always_treated_units():
    data = public("naturalization")
    with pytest.warns(pt.UnidentifiedCellsWarning, match="283 always-treated units"):
        result = pt.trop(
            "nat_rate_ord ~ indirect | bfs + year",
            data,
            method="pooled",
            lambda_time=0.2,
            lambda_unit=0.1,
            lambda_nn=np.inf,
            reps=10,
        )
    assert result.cell_effects.index.get_level_values(0).nunique() == 797 - 283


def test_germany_with_covariates_that_have_gaps():
    data = public("germany")
    with pytest.warns(pt.MissingDataWarning), pytest.warns(pt.TreatedCellsLostWarning):
        result = pt.did("gdp ~ treated + infrate | country + year", data)
    assert "10 of 14 treated cells" in str(result.summary)
    with pytest.raises(pt.PanelError, match="'trade' is missing in 13"):
        pt.trop("gdp ~ treated + trade | country + year", data)

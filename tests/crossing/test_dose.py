"""Each row of one turn is fitted again with a dose."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.crossing import calls
from tests.crossing.definitions import same, with_effects


def test_a_dose_divides_the_same_effects(case):
    """The turn meets every value of every option, so a dose does too."""
    if case.row["turn"] != "money":
        return
    formula = case.written.formula.replace(" ~ ", " ~ dose(population):")
    written = case.written._replace(formula=formula)
    if case.row["arms"] or case.row["estimator"] == "joint":
        with pytest.raises((pt.PanelError, pt.FormulaError), match=r"arms|whatever their dose"):
            calls.fit(case.row, written)
        return
    result = case.attempt(lambda: calls.fit(case.row, written)).value
    if case.row["result"] == "loaded":
        result = calls.reopened(result)
    cells = with_effects(case)
    doses = pd.Series(case.truth.columns["population"][:, 0], case.truth.units)[cells.unit]
    mean_dose = doses.to_numpy() @ cells.weight
    assert result.att * mean_dose == pytest.approx(case["att"], abs=1e-4 * case.truth.noise)
    assert np.isfinite(result.std_errors.iloc[0]) == np.isfinite(case["std_errors"].iloc[0])
    response = case.attempt(lambda: result.plot_data("dose")).value
    same(response["estimate"].fillna(0) @ response["weight"], result.att * mean_dose)

"""The quick ways through reading give what the general ones give."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from panel_trop.data.tables.codes import factorise

FORMULA = "packs ~ treated | state + year"
GIVEN = {"lambda_time": 0.3, "lambda_unit": 0.05, "lambda_nn": np.inf, "cov_type": "none"}


@pytest.mark.parametrize("least", [-(2**63), -7, 0, 1970, 2**63 - 1000])
@pytest.mark.parametrize("width", [1, 30, 1000])
def test_integer_labels_are_sorted_and_coded(least, width):
    values = least + np.random.default_rng(width).integers(width, size=60)
    codes, labels = factorise(pd.Series(values, name="year"))
    pd.testing.assert_index_equal(labels, pd.Index(sorted(set(values)), name="year"))
    assert labels[codes].tolist() == values.tolist()


def test_integer_labels_whose_range_overflows():
    codes, labels = factorise(pd.Series([2**63 - 1, -(2**63), 0]))
    assert (codes.tolist(), labels.tolist()) == ([2, 0, 1], [-(2**63), 0, 2**63 - 1])


def test_a_changed_frame_is_read_again_and_a_ready_model_keeps_its_own():
    data = pt.datasets.load_prop99().astype({"treated": float})
    model, before = pt.TROP.from_formula(FORMULA, data), pt.trop(FORMULA, data, **GIVEN).att
    data.loc[data["treated"] == 1, "packs"] += 5.0
    assert pt.trop(FORMULA, data, **GIVEN).att == pytest.approx(before + 5.0, abs=1e-9)
    data.loc[data["year"] == 1989, "treated"] = 0.0
    assert len(pt.trop(FORMULA, data, **GIVEN).cell_effects) == 11
    assert model.fit(**GIVEN).att == before


@pytest.mark.parametrize("outcome", ["np.log(np.cumsum(packs))", "mine.log(packs)", "sin(packs)"])
def test_only_numpys_own_functions_escape_the_check_of_row_order(outcome):
    mine, sin = SimpleNamespace(log=np.cumsum), np.cumsum  # noqa: F841 (the formula reads them)
    with pytest.raises(pt.FormulaError, match="order of the rows"):
        pt.did(f"{outcome} ~ treated | state + year", pt.datasets.load_prop99())

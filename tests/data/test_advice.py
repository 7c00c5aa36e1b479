"""A refusal's advice, followed to the letter, gives the right answer."""

import re

import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FORMULA


def att(formula, data):
    return pt.did(formula, data, cov_type="none").att


@pytest.mark.parametrize("column", ["arm", "study arm"])
@pytest.mark.parametrize(
    "labels", [("Control", "Treated"), ("B", "A"), (1, 2), ("1", "2"), (-1.5, 1.5), ("no", "it's")]
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_treatment_with_two_labels(data, column, labels, dtype):
    data[column] = pd.Series([labels[k] for k in data["treated"]], dtype=dtype)
    with pytest.raises(pt.PanelError, match="must be binary") as refusal:
        att(f"y ~ `{column}` | unit + time", data)
    rule = re.search(r"as in (I\(.*?\)) or I\(", str(refusal.value))[1]
    assert att(f"y ~ {rule} | unit + time", data) == att(FORMULA, data)


@pytest.mark.parametrize(
    ("plain", "owed"),
    [
        ("{:.2f}", "({:.2f})"),
        ("{:.2f}", "( {:.2f} )"),
        ("{:.2f}%", "({:.2f}%)"),
        ("${:.2f}", "({:.2f})"),
    ],
)
def test_amounts_in_parentheses(data, plain, owed):
    expected = att(FORMULA, data.round(2))
    data["y"] = [(owed if y < 0 else plain).format(abs(y)) for y in data["y"]]
    for formula in ("x ~ treated + y | unit + time", FORMULA):
        with pytest.raises(pt.PanelError, match="Parentheses can mark a negative") as refusal:
            att(formula, data)
    data["y"] = eval(re.search(r"data\[.*regex=True\)", str(refusal.value))[0])
    assert att(FORMULA, data) == pytest.approx(expected)

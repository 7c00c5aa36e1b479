"""Any mix of accepted spellings gives the clean estimate, and no input crashes a reader."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panel_trop as pt
from benchmarks import fuzz
from tests.data.test_same_result import CLEAN, STEP, TIMES
from tests.helpers import POINT, WITH_X

ROUND = CLEAN.assign(y=(700 * CLEAN["y"]).round(2), x=CLEAN["x"].round(2))
NUMBERS = [
    lambda v: v,
    str,
    "{:,.2f}".format,
    "${:,.2f}".format,
    "{:.2f}%".format,
    lambda v: f"{v:,.2f} €".translate(str.maketrans(",.", ".,")),
    lambda v: f"{v:,.2f}".translate(str.maketrans(",.-", "\u202f,\N{MINUS SIGN}")),
    lambda v: f"{v:,.2f}".replace(",", "'"),
    lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}",
]
SWITCHES = [(0, 1), (False, True), ("N", "y"), ("FALSE", "True"), ("0", "1.0")]
UNITS = [str, lambda u: int(u[1:]) + 10**17, lambda u: "0" + u[1:], lambda u: (u[:2], u[2:])]
CONTAINERS = [lambda d: d, lambda d: d.to_dict("list"), lambda d: d.convert_dtypes()]


@settings(max_examples=60)
@given(
    *map(st.sampled_from, (NUMBERS, NUMBERS, SWITCHES, UNITS, list(TIMES), CONTAINERS)),
    st.sampled_from([np.nan, "", "..", "n/a", None]),
    st.sampled_from([str, str.upper, " {} ".format]),
    st.sampled_from(["treated", "adopted(first)", "I(time >= first)"]),
    st.integers(0, 99),
)
def test_any_spelling(y, x, switch, unit, time, container, gap, header, rule, seed):
    labels, hole = pd.Series(TIMES[time]), 40 + seed
    position = ROUND["unit"].map({"u00": 9, "u01": 11}).fillna(-1).astype(int)
    data = pd.DataFrame(
        {
            "y": [gap if k == hole else y(v) for k, v in enumerate(ROUND["y"])],
            "x": ROUND["x"].map(x),
            "treated": ROUND["treated"].map(switch.__getitem__),
            "unit": ROUND["unit"].map(unit),
            "time": labels.take(STEP).array,
            "first": (labels.astype("Int64") if labels.dtype == int else labels)
            .reindex(position)
            .array,
        }
    )
    data = container(data.sample(frac=1, random_state=seed).rename(columns=header))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", pt.MissingDataWarning)
        result = pt.trop(f"y ~ {rule} + x | unit + time", data, **POINT)
    clean = pt.trop(WITH_X, ROUND.drop(hole), **POINT)
    np.testing.assert_allclose(result.params, clean.params, rtol=1e-6)


@pytest.mark.parametrize("reader", fuzz.READERS)
def test_random_input_is_read_or_refused_by_name(reader):
    outcomes = [fuzz.attempt(reader, seed) for seed in range(150)]
    assert set(outcomes) == {"read", "refused"}

"""Labels typed in two ways are one unit where that is certain, and refused where it is likely."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panel_trop as pt
from tests.helpers import FORMULA, generate

NAMES = {"u00": "São Paulo", "u01": "06", "u04": "New York"}


def named():
    return generate().replace({"unit": NAMES})


def retyped(label, spelling, years=range(2004, 2010)):
    data = named().astype({"unit": object})
    data.loc[(data["unit"] == label) & data["time"].isin(years), "unit"] = spelling
    return data


def att(data, formula=FORMULA, **options):
    return pt.did(formula, data, cov_type="none", **options).att


@given(
    st.sampled_from(
        [
            *(("São Paulo", text) for text in ("são paulo", "Sa\u0303o Paulo", " SÃO\xa0PAULO")),
            *(("06", text) for text in ("6", 6, "006", "6.0")),
            *(("New York", text) for text in ("New  York", "New York\u200b", "\uff2eew York")),
        ]
    ),
    st.sets(st.integers(2000, 2009), min_size=1, max_size=9),
    st.sampled_from([object, "category"]),
)
def test_spellings_that_never_share_a_period_are_one_unit(spellings, years, dtype):
    data = retyped(*spellings, years).astype({"unit": dtype})
    before = data.copy()
    result = pt.did(FORMULA, data, reps=9, cluster="unit")
    pd.testing.assert_frame_equal(
        result.tidy(), pt.did(FORMULA, named(), reps=9, cluster="unit").tidy()
    )
    assert not result.warnings and "are one unit" in " ".join(str(result.summary).split())
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("rule", ["unit.isin(['São Paulo', '06'])", "unit.isin(chosen)"])
def test_a_rule_finds_a_unit_under_its_rarer_spelling(rule):
    chosen = {"São Paulo", "06"}  # noqa: F841 (the formula reads it)
    data = retyped("São Paulo", "SÃO PAULO", range(2002, 2010))
    found = pt.did(f"y ~ I({rule} & (time >= 2007)) | unit + time", data, cov_type="none")
    assert found.att == pytest.approx(att(named()))


def test_spellings_in_an_index_or_in_one_of_two_columns():
    data = retyped("São Paulo", "são paulo ").assign(sector="all")
    assert att(data.set_index(["unit", "time"]), "y ~ treated") == att(named())
    assert att(data, "y ~ treated | unit:sector + time") == att(named())


@pytest.mark.parametrize("years", [[2003], range(2005, 2010)])
@pytest.mark.parametrize(
    ("label", "spelling"),
    [
        *(("New York", text) for text in ("New Yrok", "New Yor", "New York*", "New-York")),
        *(("New York", text) for text in ("New York (NY)", "State of New York", "New York [1]")),
        *(("São Paulo", text) for text in ("Sao Paulo", "São Pau.", "<b>São Paulo</b>")),
    ],
)
def test_a_near_spelling_that_fills_a_units_holes_is_refused(label, spelling, years):
    data = retyped(label, spelling, years)
    with pytest.raises(pt.PanelError, match="two ways") as refusal:
        att(data)
    assert repr(label) in str(refusal.value) and repr(spelling) in str(refusal.value)
    with pytest.warns(pt.PanelTropWarning) as caught:
        assert len(pt.Panel.from_formula(FORMULA, data, strict=False).units) == 15
    assert caught[0].category is pt.SimilarLabelsWarning


@pytest.mark.parametrize("other", ["NEW YORK", "New York City", "New Yolk"])
def test_near_names_with_series_of_their_own_are_two_units(other):
    data = named().drop([41, 59])
    assert att(data.replace({"unit": {"u05": other}})) == pytest.approx(att(data))


@pytest.mark.parametrize("pair", [("Store 1", "Store 12"), ("Zone A", "Zone B"), ("u04", "u05")])
def test_a_unit_may_open_when_another_closes(pair):
    data = generate().drop([*range(45, 55)])
    assert att(
        data.replace({"unit": dict(zip(["u04", "u05"], pair, strict=True))})
    ) == pytest.approx(att(data))


def test_a_row_that_is_repeated_under_another_spelling_is_refused():
    data = named()
    with pytest.raises(pt.PanelError, match="'New York', 'new york'"):
        att(pd.concat([data, data.loc[[43]].assign(unit="new york", y=0.0)]))


def test_spellings_of_a_cluster_or_a_sample_are_refused():
    data = generate().assign(side=np.repeat(["east"] * 6 + ["East "] + ["west"] * 7, 10))
    for option in ("cluster", "within"):
        with pytest.raises(pt.PanelError, match="'East ', 'east'"):
            pt.did(FORMULA, data, **{option: "side"})
    with pytest.raises(pt.PanelError, match="'East ', 'east'"):
        pt.fit_many(FORMULA, data, ["did"], split="side")


@pytest.mark.parametrize(
    "effects", ["region:time", "time:region", "region^time", "time + region^time"]
)
@pytest.mark.parametrize("regions", [[1, 2], ["north", "south"]])
def test_a_region_by_time_term_is_strata(effects, regions):
    data = generate().assign(region=np.repeat(regions * 7, 10))
    data["y"] += (data["region"] == regions[0]) * data["time"]
    found = att(data, f"y ~ treated | unit + {effects}", anticipation=1)
    assert found == att(data, within="region", anticipation=1)


def test_a_unit_that_changes_its_region_is_named():
    data = generate().assign(region=np.roll(np.repeat([1, 2], 70), 3))
    with pytest.raises(pt.PanelError, match="varies within 'u00', 'u07'"):
        att(data, "y ~ treated | unit + region:time")

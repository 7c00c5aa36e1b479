"""A report is written whole or not at all, and one with labels shows no name that they replace."""

import base64
import html
import os
import re

import numpy as np
import pytest

import panel_trop as pt
from panel_trop.presentation.naming import Renaming
from tests.helpers import FORMULA, generate

pytestmark = pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")

COLUMNS = {"y": "zrev", "treated": "zflag", "unit": "zshop", "time": "zyear", "x": "zprice"}
LABELS = {"zshop": "Shop", "zyear": "Year", "zprice": "Price", "zsize": "Size", "zcost": "Budget"}


def everything(page):
    """Return a page's text, with that of its figures."""
    figures = re.findall(r'base64,([^"]*)', page)
    words = [re.findall("<!--(.*?)-->|>([^<]*)<", base64.b64decode(f).decode()) for f in figures]
    return html.unescape(re.sub(r'base64,[^"]*', "", page)) + str(words)


def troubled(name):
    """Return a panel with gaps and an absorbed covariate, and labels for its units."""
    data = generate(n=8, t=9, starts=(6, 6), seed=2).rename(columns=COLUMNS)
    number = data["zshop"].str[1:].astype(int)
    data = data.assign(zshop=number.map(name), zrev=np.exp(data["zrev"] / 4), zsize=number + 1.0)
    data.loc[[7, 30, 41], "zrev"] = np.nan
    data["zcost"] = data["zflag"] * (1 + data["zprice"] ** 2)
    return data, {name(k): f"Site {'ABCDEFGH'[k]}" for k in range(8)}


@pytest.mark.parametrize(
    ("outcome", "own", "name", "sections"),
    [
        ("zrev", {"outcome": "Sales"}, lambda k: f"z{'abcdefgh'[k]}ville", None),
        ("log(zrev + 1)", {"outcome": "Sales"}, lambda k: f"zoe's no. {k}", ["method"]),
        ("sqrt(zrev)", {"zrev": "Sales"}, lambda k: 770_010 + k, ["design", "method"]),
        ("I(2 * (zrev))", {"zrev": "Sales"}, lambda k: ("zland", k), ["design", "method"]),
    ],
)
def test_no_raw_name_is_left(outcome, own, name, sections):
    data, units = troubled(name)
    formula = f"{outcome} ~ zflag + zprice + log(zsize) | zshop + zyear"
    result = pt.did(formula, data, reps=6, effect_weights="zsize", cluster="zshop", n_jobs=1)
    if sections is None:
        sections = ["return", "trajectory", "donors", "leave_one_out", "backdate", "method"]
    labels = LABELS | units | own | {"treatment": "the sale"}
    raw = r"\bz(?!ero)[a-z]+|7700\d\d"
    assert re.search(raw, " ".join(map(str, result.warnings)))
    shown = everything(result.report(labels=labels, sections=sections, cost="zcost"))
    assert not re.findall(raw, shown)
    assert "log(Size)" in shown and "weighted by 'Size'" in shown
    assert ("by its number" if name(0) == 770_010 else "Site D") in shown


def test_prose_and_other_names_stay_as_they_are():
    labels = {"treated": "TV", "Virginia": "A", "a": "b", "b": "a", "7": "Seven"}
    renaming = Renaming(labels, ["Virginia", "West Virginia"])
    said = "A unit's treated in 'West Virginia', 'Virginia', 'virginia ': a I(a / b) 'treated'."
    wanted = "A unit's treated in 'West Virginia', 'A', 'A': a I(b / a) 'TV'."
    assert renaming.message(said) == wanted
    assert renaming.message("It is 0.7, 7.5, 17 or 7%.") == "It is 0.7, 7.5, 17 or 7%."
    assert "7" not in renaming.message("Masked: (7, 2001).") + renaming.message("For 3,4 and 7.")


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_write_that_fails_leaves_the_old_report(error, tmp_path, monkeypatch):
    def fail(file):
        raise error

    path = tmp_path / "report.html"
    result = pt.did(FORMULA, generate(), reps=4)
    old = result.report(path, sections=[], title="Größe")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error)):
        result.report(path, sections=[])
    assert path.read_text(encoding="utf-8") == old and list(tmp_path.iterdir()) == [path]

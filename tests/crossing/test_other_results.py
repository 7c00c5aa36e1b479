"""Results that come from another: an arm, a loaded file, and a member of a set.

The other tests also run on the last two, and compare them with a single call on a plain panel.
"""

import re

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import panel_trop as pt
from tests.crossing import calls
from tests.crossing.definitions import gains, is_constant, means, same, with_effects

_FINDING = '<p class="finding">.*?</p>'

# The members of a set that are called here, with their keywords.
OF_A_SET = {
    **{name: set() for name in ("failures", "to_list", "summary")},
    "select": {"outcome", "covariates", "sample", "estimator"},
    "tidy": {"level", "adjust", "alternative"},
    "contrast": {"a", "b", "level", "arm", "alternative"},
    "save": {"path", "keep"},
    # The keywords of these two change no number, and have tests of their own.
    "table": {"labels", "caption", "stats", "stars", "digits", "keep", "drop"},
    "plot": {"kind", "ax", "level", "leads", "labels", "reference", "window", "balanced"},
}


def test_every_member_of_a_set_is_called():
    own = {name for name in vars(pt.ResultSet) if not name.startswith("_")}
    assert {name: calls.parameters(name, pt.ResultSet) for name in own} == OF_A_SET


def test_each_arm_is_its_own_cells_of_the_fit(case):
    if not case.row["arms"]:
        return
    cells, tidy = with_effects(case), case["tidy"]
    right = means(cells, "effect", "arm")
    assert set(tidy.index[: len(right)]) == set(right.index)
    same(tidy["estimate"][right.index], right)
    findings = re.findall(_FINDING, case["report"])
    assert len(findings) == len(case.arms)
    for name, arm in case.arms.items():
        same(arm["tidy"].iloc[0], tidy.loc[name], name)
        same(with_effects(arm).effect, cells.effect[cells.arm == name], name)
        if case.row["by"] == "arm":
            columns = ["estimate", "std_error", "lower", "upper", "pvalue"]
            same(case["effects"].loc[name, columns], tidy.loc[name, columns], name)
    assert re.search(_FINDING, arm["report"])[0] in findings


def test_a_loaded_result_gives_the_figures_of_the_saved_one(case):
    if case.row["result"] != "loaded":
        return
    saved, loaded = case.source, case.result
    assert loaded.summary.as_text() == saved.summary.as_text()
    assert loaded.to_xarray().identical(saved.to_xarray())
    pd.testing.assert_frame_equal(loaded.cov, saved.cov, check_exact=True)
    pd.testing.assert_series_equal(loaded.cell_effects, saved.cell_effects, check_exact=True)
    np.testing.assert_array_equal(loaded.draws, saved.draws)
    if (table := case["effects"]) is not None:
        before = case.attempt(lambda: saved.effects(case.row["by"], level=case.row["level"]))
        pd.testing.assert_frame_equal(table, before.value, rtol=1e-6)


def test_a_contrast_with_a_shifted_copy_is_the_shift(case):
    if not isinstance(fits := case.source, pt.ResultSet):
        return
    row, truth, cells = case.row, case.truth, gains(case.truth)
    if row["result"] == "one of two outcomes":  # which cannot add rows to a cell that has none
        cells.loc[truth.rowless[truth.targets], "gain"] = 0.0
    first, second = fits
    assert not fits.failures and fits[first] is case.result
    shifted = fits.select(**second._asdict())
    for arm, part in [(None, cells), *((name, cells[cells.arm == name]) for name in case.arms)]:
        keywords = {"level": row["level"], "arm": arm, "alternative": row["alternative"]}
        gap, _, said = case.attempt(lambda k=keywords: fits.contrast(shifted, first, **k))
        assert gap.attrs["draws"] == "shared" and not said
        assert_allclose(
            gap["estimate"], np.average(part.gain, weights=part.weight), 1e-6, 1e-6 * truth.noise
        )
        own = case.arms[arm]["tidy"].iloc[0] if arm else case["lift"].loc["average"]
        assert np.isnan(gap["std_error"]) == np.isnan(own["std_error"])
        if is_constant(part, truth):  # every draw of one is then that of the other
            assert not gap["std_error"] > 1e-3 * own["std_error"]


def test_a_set_lists_its_members_and_adjusts_their_p_values(case):
    if not isinstance(fits := case.source, pt.ResultSet):
        return
    level, side = case.row["level"], case.row["alternative"]
    one_sided = fits.tidy((1 + level) / 2, alternative=side)
    same(one_sided[case["tidy"].columns][: len(case["tidy"])], case["one-sided tidy"])
    holm, stepdown = (
        case.attempt(lambda rule=rule: fits.tidy(level, rule)).value
        for rule in ("holm", "romano-wolf")
    )
    same(holm[case["tidy"].columns], pd.concat([one.tidy(level) for one in fits.to_list()]))
    is_effect = holm["term"].isin(case["tidy"].index[: case.cells.arm.nunique()])
    p = holm["pvalue"][is_effect].dropna().sort_values()
    right = (p * np.arange(len(p), 0, -1)).cummax().clip(upper=1)
    same(holm["pvalue_adjusted"], right.reindex(holm.index))
    found = stepdown["pvalue_adjusted"][p.index]
    assert ((p - 1e-12 <= found) & (found <= right + 1e-12)).all()


def test_a_set_is_shown_and_kept(case):
    if not isinstance(fits := case.source, pt.ResultSet):
        return
    if case.row["turn"] == "bounds":
        again = case.attempt(lambda: calls.reopened(fits)).value
        pd.testing.assert_frame_equal(again.tidy(), fits.tidy(), check_exact=True)
        assert again.summary.as_text() == fits.table().as_text()
    if case.row["turn"] == "money":
        drawn = np.concatenate([np.ravel(line.get_xydata()) for line in fits.plot().lines])
        for result in fits.values():
            assert np.isclose(drawn, result.params.iloc[0]).any()

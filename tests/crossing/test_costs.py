"""Each row of `per` follows from the total effect, and from a cost that the truth knows."""

import numpy as np
from numpy.testing import assert_allclose

from tests.crossing.definitions import same, with_effects

FIGURES = ["estimate", "std_error", "lower", "upper"]


def assert_ratios(rows, total, cost):
    """`total` is the row of `lift`."""
    same(rows.loc["total"], total)
    effect, forward = total["estimate"], rows.loc["effect_per_cost"]
    right = [cost, effect / cost, cost / effect] if cost else [0, np.nan, np.nan]
    assert_allclose(rows["estimate"].iloc[1:], right, 1e-4)
    if np.isfinite(forward["lower"]):
        assert forward["lower"] - 1e-9 <= forward["estimate"] <= forward["upper"] + 1e-9
        same(forward["pvalue"], total["pvalue"])
        assert (forward["lower"] * forward["upper"] > 0) == (total["lower"] * total["upper"] > 0)
    if total["lower"] <= 0 <= total["upper"] and cost:
        same(rows.loc["cost_per_effect", ["lower", "upper"]], [-np.inf, np.inf])


def test_a_number_divides_the_total_and_its_interval(case):
    if (rows := case["per"]) is None:
        return
    total, truth = case["lift"].loc["total"], case.truth
    if case.row["aggregate"] == "mean" or (truth.treated & ~truth.targets).any():
        same(rows.loc["total"], total)
        assert rows.iloc[2:].isna().all(axis=None) and "whole bill" in str(rows.attrs["notes"])
        return
    assert_ratios(rows, total, 250.0)
    same(rows.loc["effect_per_cost", FIGURES], total[FIGURES] / 250)
    if total["lower"] * total["upper"] > 0:
        same(rows.loc["cost_per_effect", ["lower", "upper"]], 250 / total[["upper", "lower"]])


def test_a_column_is_summed_over_each_groups_treated_cells(case):
    if (groups := case["per by"]) is None:
        return
    costs = case.cells.groupby(case.row["by"])["spend"].sum()
    assert len(groups) == 4 * len(costs)
    for group, cost in costs.items():
        assert_ratios(groups.loc[group], case["lift by"].loc[group].loc["total"], cost)


def test_a_cost_that_is_the_outcome_is_predicted_as_the_outcome_is(case):
    if (rows := case["predicted cost"]) is None:
        return
    total, scale = case["lift"].loc["total"], case.truth.scale
    cost = with_effects(case).effect.sum()
    if scale.per_log:  # it is then fitted in proportion to size, so only the ratios can be checked
        cost = rows.loc["cost", "estimate"]
    assert_ratios(rows, total, cost)
    if scale.has_total and not scale.per_log:
        assert_allclose(rows.loc["cost", FIGURES], total[FIGURES], 1e-4)
        # The ratio is one in every draw. At this level the cost cannot be zero, so it has bounds.
        if total["pvalue"] < 1:
            level = (1 - total["pvalue"]) / 2
            rows = case.attempt(lambda: case.result.per("echo", level, baseline="predict")).value
            assert_allclose(rows.loc["effect_per_cost", ["lower", "upper"]], 1, 1e-3)


def test_spending_that_is_turned_off_is_a_negative_cost(case):
    if (rows := case["cost turned off"]) is None:
        return
    cost = rows.loc["cost", "estimate"]
    assert_ratios(rows, case["lift"].loc["total"], cost)
    assert cost < 0
    if case.row["absent"] != "zero":  # or else some cells spend nothing, and the units differ
        assert_allclose(cost, -case.truth.costs["usual"][-1, case.cells.position].sum(), 1e-4)

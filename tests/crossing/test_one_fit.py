"""What must be true within each row's result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import panel_trop as pt
from tests.crossing import calls, options
from tests.crossing.calls import CALLS
from tests.crossing.definitions import (
    IN_TIME,
    by_event_time,
    has_total,
    means,
    same,
    tables,
    total_and_percent,
    with_effects,
)

TABLES = [name for name, (member, _) in CALLS.items() if member in ("effects", "event_study")]


def on_grid(case, name):
    """Return a variable of `to_xarray` with the units in the truth's order."""
    dataset = case["to_xarray"]
    return dataset[name].to_numpy()[dataset.indexes["unit"].get_indexer(case.truth.units)]


def overall(case):
    """Return the row of the average effect, which `tidy` lacks if there are arms."""
    return case["lift"].loc["average"] if case.row["arms"] else case["tidy"].iloc[0]


def test_the_panel_is_read_as_it_was_meant(case):
    truth, facts = case.truth, case["panel"].describe()
    assert list(case["donors"].time.index) == list(truth.periods)
    assert_array_equal(on_grid(case, "treated")[truth.used], truth.treated[truth.used])
    same(on_grid(case, "observed")[truth.used], truth.outcome[truth.used])
    assert_array_equal(~np.isnan(on_grid(case, "effect")), truth.targets)
    assert case["nobs"] == truth.used.sum() == facts["treated_cells"] + facts["untreated_cells"]
    assert facts["design"] == case.row["design"].replace("one unit", "block")
    assert facts["control_units"] == case.row["controls"]


def test_each_member_answers_unless_the_row_gives_it_a_reason(case):
    for name in CALLS:
        refusal, reason = case.outcome(name).refusal, calls.reason_to_refuse(case, name)
        assert reason in str(refusal) if reason else refusal is None, (name, refusal, reason)


def test_a_standard_error_is_missing_only_with_a_reason(case):
    kinds, asked_for = calls.expected_inference(case.truth), case.row["cov_type"] != "none"
    assert np.isfinite(overall(case)).all() == bool(kinds)
    if not kinds:
        assert (pt.InferenceWarning in map(type, case.warnings)) == asked_for
        return
    assert case["cov_type"] in kinds
    if case["tidy"]["std_error"].isna().any():
        assert any("is NaN" in str(warning) for warning in case.warnings)
    for name in [*TABLES, "lift by"]:
        table, _, said = case.outcome(name)
        if table is not None and table["std_error"][table["estimate"].notna()].isna().any():
            assert any("is NaN" in str(warning) for warning in said), name
            assert case.truth.clusters[1] < 5 or case.row["gaps"] or case.row["strata"], name


def test_each_warning_has_a_cause_in_the_row(case):
    row, (treated, controls) = case.row, case.truth.clusters
    holes = np.isnan(case.truth.outcome + case.truth.covariate).any()
    causes = {
        pt.MissingDataWarning: holes or row["anticipation"],
        pt.TreatedCellsLostWarning: (case.truth.treated & ~case.truth.targets).any(),
        pt.UnidentifiedCellsWarning: (case.truth.treated & ~case.truth.targets).any(),
        pt.InferenceWarning: min(treated, controls) < 5
        or holes
        or row["cov_type"] != "auto"
        or row["strata"],
        pt.FailedDrawsWarning: holes or controls < 5 or row["strata"],
        pt.TuningWarning: row.get("tuning", "fixed") != "fixed"
        or controls < 5
        or (row["estimator"] == "adaptive" and row["anticipation"] and holes),  # when backdated
        pt.CovariateWarning: row["covariate"]
        and row["covariate_method"] in ("auto", "residualize"),
        pt.ConvergenceWarning: holes and row["estimator"] == "joint",  # in a draw
        pt.ConstantEffectWarning: row["estimator"] == "joint",
        pt.ScaleWarning: row["scale"] == "root"
        or row["weights"]
        or row["absent"] == "zero"
        or row["aggregate"] == "mean",
    }
    kept = [(type(warning), str(warning)) for warning in case["warnings"]]
    said = [(type(warning), str(warning).split(" (For ")[0]) for warning in case.warnings]
    assert set(kept) <= set(said) if isinstance(case.source, pt.ResultSet) else kept == said
    for warning in case.warnings + [w for name in CALLS for w in case.outcome(name).warnings]:
        assert causes.get(type(warning)), repr(warning)


def test_groups_add_up_to_the_average(case):
    cells, by = with_effects(case), case.row["by"]
    same(case["att"], cells.effect @ cells.weight)
    if case.row["estimator"] == "joint":
        same(cells.effect, cells.groupby("arm")["effect"].transform("first"))
        if by != "arm":
            return
    for name, right in tables(cells, "effect", by, case.reference).items():
        if (table := case[name]) is not None:
            assert len(table) == len(right), name
            same(table["estimate"], right[table.index], name)
    table, groups = case["effects"], cells.groupby(by)["weight"]
    same(table["weight"], groups.sum()[table.index])
    same(table["n_cells"], groups.size()[table.index])
    if (study := case["event_study"]) is not None:
        study = study.query("event_time >= 0")
        right = by_event_time(cells, "effect", case.row["arms"])
        assert len(study) == len(right)
        same(study["estimate"], right[study.index])
        if by == "event_time" and not case.row["arms"]:
            same(study[table.columns], table)


def test_the_last_cumulative_row_is_the_total(case):
    if (totals := case["totals"]) is None:
        return
    whole, in_time = case["lift"].loc["total"], case.row["by"] in IN_TIME
    same(totals["estimate"].iloc[-1 if in_time else 0 :].sum(), whole["estimate"])
    # The table may put the placebo in place of what was asked for, and then it says so.
    if (in_time or len(totals) == 1) and totals.attrs["cov_type"][-1] == case["cov_type"]:
        columns = ["std_error", "lower", "upper", "pvalue"]
        same(totals[columns].iloc[-1], whole[columns])


def test_lift_follows_from_the_effects(case):
    cells, scale, lift, att = with_effects(case), case.truth.scale, case["lift"], case["att"]
    same(lift.loc["average"], overall(case))
    same(lift.loc["average", "estimate"], att)
    assert scale.has_total or pt.ScaleWarning in map(type, case.outcome("lift").warnings)
    parts = [(lift, cells)]
    if (groups := case["lift by"]) is not None:
        averages, columns = groups.xs("average", level="lift"), ["estimate", "lower", "pvalue"]
        if len(averages) > 1:  # a lone group is the whole, and has the fit's own kind of draws
            same(averages[columns], case["effects"][columns])
        parts += [(groups.loc[key], part) for key, part in cells.groupby(case.row["by"])]
        assert len(groups) == 3 * (len(parts) - 1)
    for rows, part in parts:
        if not has_total(case.truth, part):
            assert rows.loc[["total", "percent"]].isna().all(axis=None)
            continue
        total, percent = total_and_percent(part, scale)
        observed = part.outcome @ part.weight / (part.weight.sum() or np.nan)
        if not scale.per_log and rows.loc["average", "upper"] >= observed:
            percent = np.nan  # the counterfactual may be zero
        same(rows["estimate"]["percent"], percent)
        if case.row["weights"]:
            assert rows.loc["total"].drop("controls", errors="ignore").isna().all()
        elif not scale.per_log:
            same(rows["estimate"]["total"], total)
    if groups is not None and has_total(case.truth, cells) and not case.row["weights"]:
        same(groups["estimate"].xs("total", level="lift").sum(), lift.loc["total", "estimate"])


def test_the_running_total_ends_at_the_total(case):
    if (path := case["running total"]) is None:
        return
    cells = with_effects(case)
    ends = np.unique(cells.position)
    assert list(path.index) == list(case.truth.periods[ends])
    right = [total_and_percent(cells[cells.position <= t], case.truth.scale)[0] for t in ends]
    if case.truth.scale.per_log:
        by_period = case.attempt(lambda: case.result.lift(by="period")).value
        right = by_period["estimate"].xs("total", level="lift").cumsum()
    same(path["estimate"], right)
    # With few treated units, the plot has the placebo in place of what was asked for.
    enough = case.truth.clusters[0] >= 5 and not (case.row["effect_weights"] or case.row["gaps"])
    if enough or case["cov_type"] in ("placebo", "studentized"):
        same(path.iloc[-1], case["lift"].loc["total", path.columns])


def test_one_sided_ends_are_those_of_two_sided_intervals(case):
    up = case.row["alternative"] == "greater"
    kept, open_end, infinity = ("lower", "upper", np.inf) if up else ("upper", "lower", -np.inf)
    same(case["one-sided conf_int"], case["one-sided tidy"][["lower", "upper"]])
    for name in ("tidy", "lift", "per"):
        if (one := case[f"one-sided {name}"]) is None:
            continue
        one, two = (t.drop(["cost", "cost_per_effect"], errors="ignore") for t in (one, case[name]))
        same(one[["estimate", "std_error", kept]], two[["estimate", "std_error", kept]], name)
        same(one[open_end], np.where(two[open_end].isna(), np.nan, infinity), name)
        half = two["pvalue"] / 2
        same(one["pvalue"], np.where((two["estimate"] > 0) == up, half, 1 - half), name)
    for name in ("placebo_test", "placebo in time"):
        if (one := case[f"one-sided {name}"]) is not None:
            draws, least = case[name].distribution, case[name].smallest_pvalue
            beyond = np.mean(draws >= case["att"] if up else draws <= case["att"])
            same(one.pvalue, least + (1 - least) * beyond, name)


def test_intervals_agree_with_p_values(case):
    level = case.row["level"]
    for name in ["tidy", "lift", "lift by", *TABLES]:
        if case[name] is None:
            continue
        values = case[name][["estimate", "std_error", "lower", "upper", "pvalue"]].to_numpy()
        values = values[values[:, 1] != 0]  # as for a group's contrast with itself
        lacking = np.isnan(values[:, 2:])
        assert_array_equal(lacking.any(axis=1), lacking.all(axis=1), name)
        estimate, error, lower, upper, p = values[~lacking.any(axis=1)].T
        assert ((lower < estimate) & (estimate < upper)).all(), name
        assert_array_equal((lower > 0) | (upper < 0), p < 1 - level, name)
        if (
            "lift" not in name
        ):  # the interval gives away its t distribution, which gives the p-value
            df = special.stdtridf(0.5 + level / 2, (upper - lower) / 2 / error)
            assert_allclose(p, 2 * special.stdtr(df, -abs(estimate / error)), 1e-4, err_msg=name)
    if (study := case["event_study"]) is not None:
        study = study.dropna(subset="lower")
        assert (study["band_lower"] <= study["lower"] + 1e-9 * study["std_error"]).all()


def test_an_interval_touches_zero_at_the_level_of_its_p_value(case):
    """The rows of `lift` that are not symmetric about their estimate."""
    for p in case["lift"]["pvalue"].iloc[1:].dropna().unique():
        if 1e-6 < p < 1 - 1e-6:
            table = case.attempt(lambda p=p: case.result.lift(1 - p)).value
            rows = table[np.isclose(table["pvalue"], p, rtol=1e-9, atol=0)]
            nearest = rows[["lower", "upper"]].abs().min(axis=1)
            assert (nearest < 1e-6 * rows["estimate"].abs()).all()


def test_each_view_gives_the_same_coefficients(case):
    tidy, view, stored = case["tidy"], case["to_linearmodels"], case["to_xarray"].attrs
    for column, member in zip(tidy, ("params", "std_errors", "tstats", "pvalues"), strict=False):
        same(case[member], tidy[column], member)
        same(getattr(view, member), tidy[column], member)
    same(case["conf_int"], tidy[["lower", "upper"]])
    same(np.diag(case["cov"]), tidy["std_error"] ** 2)
    same([stored["att"], stored["std_error"]], overall(case).iloc[:2])
    line = [x for x in case["summary"].as_text().splitlines() if x.startswith(tidy.index[0][:5])]
    printed = [float(word.replace(",", "")) for word in line[0].split()[-6:]]
    assert printed == pytest.approx(list(case.result.tidy().iloc[0]), 1e-3, 1e-4, nan_ok=True)
    assert case["converged"]


def test_the_figures_show_the_effects(case):
    observed, predicted, effect = (
        on_grid(case, n) for n in ("observed", "counterfactual", "effect")
    )
    same((observed - predicted)[case.truth.targets], effect[case.truth.targets])
    right = means(
        with_effects(case),
        "effect",
        "event_time" if case.row["design"] == "staggered" else "period",
    )
    path = case["trajectory"]
    wholly = path.index[path["treated_share"] == 1]
    same((path["observed"] - path["counterfactual"])[wholly], right[wholly])
    if case.figure == "gap":
        same(case.attempt(lambda: case.result.plot_data("gap")).value["effect"][right.index], right)


def test_donors_are_untreated_and_sum_to_one(case):
    truth, (units, periods) = case.truth, case["donors"]
    same(units.sum(), 1)
    same(periods.sum(), case.row["estimator"] != "sc")
    if case.row["design"] in ("one unit", "block"):
        same(units[truth.units[: truth.n_treated]], 0)
        same(periods.iloc[truth.start.min() :], 0)
    if case.row["strata"]:  # each stratum lends as much weight as its treated cells have
        lent = units[truth.units].groupby(truth.columns["zone"][:, 0]).sum()
        same(lent, case.cells.groupby("zone")["weight"].sum().reindex(lent.index, fill_value=0))


def test_balance_compares_each_cohort_over_its_own_earlier_periods(case):
    if (table := case["balance"]) is None:
        return
    truth, cells = case.truth, case.cells[case.cells.weight > 0]
    population = pd.Series(truth.columns["population"][:, 0], truth.units)
    sides = [population[cells.unit].to_numpy() @ cells.weight, case["donors"].unit @ population]
    controls = truth.copies * (truth.start == len(truth.periods))
    sides.append(np.average(population, weights=controls))
    spread = np.sqrt(np.cov(population, aweights=truth.copies))
    same(table.loc["population"], [*sides, *(sides[0] - np.array(sides[1:])) / spread])
    right = np.zeros(2)
    for first, cohort in cells.groupby(cells.position - cells.event_time):
        earlier = pd.DataFrame(truth.x[:, :first], truth.units)
        earlier = earlier.where(np.arange(first) < truth.start[:, None])
        seen = earlier.loc[:, earlier.loc[cohort.unit].notna().any()].to_numpy()
        (i, t), (n, size) = np.nonzero(~np.isnan(seen)), seen.shape
        dummies = np.hstack([np.eye(n)[i], np.eye(size)[t]])
        root = np.sqrt(truth.copies[i])
        # These fill the gaps.
        levels = np.linalg.lstsq(dummies * root[:, None], seen[i, t] * root, rcond=None)[0]
        earlier = pd.Series(levels[:n] + levels[n:].mean(), truth.units)
        right[0] += earlier[cohort.unit].to_numpy() @ cohort.weight
        right[1] += np.average(earlier, weights=controls) * cohort.weight.sum()
    same(table.loc["x", ["treated", "controls"]], right)


def test_the_checks_start_from_the_estimate(case):
    if (left_out := case["leave_one_out"]) is not None:
        n, zones = case.truth.n_treated, case.truth.columns["zone"][:, 0]
        names = case.truth.columns["region"][:, 0] if case.row["cluster"] else case.truth.units
        controls = pd.Series(zones[n:], names[n:]).groupby(level=0).first()
        needed = ~controls.duplicated(keep=False) & controls.isin(zones[:n])
        assert set(left_out.index) == set(controls.index[~(needed & bool(case.row["strata"]))])
        same(left_out["estimate"] - left_out["change"], case["att"])
    for name in ("placebo_test", "ratio test", "placebo in time"):
        if (test := case[name]) is not None:
            assert len(test.distribution), name
            if np.isnan(test.pvalue):
                assert "strata have too few" in str(case.outcome(name).warnings), name
            else:
                assert test.smallest_pvalue <= test.pvalue <= 1, name
            assert name == "ratio test" or test.stat == case["att"]
    if (bounds := case["bias_bounds"]) is not None:
        same(bounds.loc[0], overall(case)[["lower", "upper"]])
        assert bounds["lower"].is_monotonic_decreasing and bounds["upper"].is_monotonic_increasing
        holds_zero = (bounds["lower"] <= 0) & (bounds["upper"] >= 0)
        assert_array_equal(holds_zero, bounds.index >= bounds.attrs["breakdown"])
    if (variants := case["sensitivity"]) is not None:
        same(variants.loc["chosen", "estimate"], case["att"])
    if (study := case["event_study"]) is not None:
        for name, own in (case.arms or {None: case}).items():
            leads = (study.loc[name] if name else study).loc[:-1]
            assert (leads["n_cells"] > 0).sum() >= own["pretrend_test"].leads > 0
            path = (study.loc[name] if name else study)["estimate"]
            if own["event means"] is not None:
                right = [path.loc[:-1].mean() - path[0], path.loc[1:2].mean() - path[0]]
                same(own["event means"]["estimate"], pd.Series(right).dropna())
            assert own["balanced events"]["n_cells"].nunique() == 1


def refitted(case, written, **changes):
    """Fit at the row's chosen λ, with no draws."""
    held = {f"lambda_{name}": value for name, value in case["lambdas"]._asdict().items()}
    held = {name: held[name] for name in held.keys() & options.signature(case.row["estimator"])}
    changes |= held
    return calls.attempt(lambda: calls.fit(case.row, written, cov_type="none", **changes)).value


def test_own_controls_are_strata(case):
    if case.row["turn"] != "controls" or case.row["estimator"] == "joint":
        return
    table = case.attempt(lambda: case.result.effects("zone")).value
    has_own = case.row["strata"] or case.row["controls"] == 8
    assert set(table["controls"]) == {"own" if has_own else "all"}
    if has_own and not case.row["strata"] and case.row["covariate"] == "baseline(x)":
        return  # strata share those slopes, and subgroups have their own: see test_subgroups.py
    other = refitted(case, case.written, within="zone") if has_own else case.result
    right = case.attempt(lambda: other.effects("zone", controls="all")).value
    assert_allclose(table["estimate"], right["estimate"], atol=1e-4 * case.truth.noise)


def test_leaving_a_control_out_is_fitting_without_it(case):
    if case["leave_one_out"] is None:
        return
    first, written = case["leave_one_out"].iloc[0], case.written
    names = written.data[case.row["cluster"] or "city"]
    again = refitted(case, written._replace(data=written.data[names != first.name]))
    assert again.att == pytest.approx(first["estimate"], abs=1e-4 * case.truth.noise)

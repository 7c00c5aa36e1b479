"""What must be true between each row's result and that of a changed or respelt panel."""

import dataclasses

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import panel_trop as pt
from tests.crossing.calls import Case
from tests.crossing.definitions import by_event_time, gains, is_constant, means, tables

FROM_THE_FIT = ("cell_effects", "draws", "cov", "tidy", "lift", "effects", "cumulative", "per by")
# These see no treated cell, or take its effect out.
BLIND_TO_THE_EFFECT = (
    *("nobs", "cov_type", "lambdas", "tuning", "pretrend_test", "backdate"),
    *("carryover_test", "donors", "diagnostics"),
)


def numbers(value, case):
    """Return all that a value holds as a flat dict, with units and periods named by position."""
    names = {label: f"label {k}" for k, label in enumerate(case.labels)}

    def named(label):
        if isinstance(label, tuple):
            return " ".join(sorted(map(named, label)))
        return names.get(label, str(label))

    def walk(path, item):
        if isinstance(item, pt.Result):
            item = item.tidy()
        if isinstance(item, pd.DataFrame):
            rows = zip(map(named, item.index), item.to_numpy().tolist(), strict=True)
            columns = list(map(named, item.columns))
            for label, row in rows:
                yield from (((*path, label, c), v) for c, v in zip(columns, row, strict=True))
            item = {k: v for k, v in item.attrs.items() if isinstance(v, int | float)}
        if dataclasses.is_dataclass(item) or hasattr(item, "_asdict"):
            item = item._asdict() if isinstance(item, tuple) else vars(item)
        if isinstance(item, np.ndarray):
            item = dict(enumerate(item))
        if isinstance(item, dict | pd.Series):
            for label, part in item.items():
                yield from walk((*path, named(label)), part)
        else:
            yield path, item

    found = {}
    for path, item in walk((), value):
        found.setdefault(path, []).append(item)  # the same units may stand in for two draws
    return found


def assert_unchanged(name, case, other):
    ours, theirs = numbers(case[name], case), numbers(other[name], other)
    assert ours.keys() == theirs.keys(), name
    for path, values in ours.items():
        for one, two in zip(sorted(values), sorted(theirs[path]), strict=True):
            assert one == two or is_close(one, two, case), (name, path, one, two)


def is_close(one, two, case):
    room = 1e-6 * (abs(one) + min(case.truth.noise, 1))
    return abs(one - two) <= room or (np.isnan(one) and np.isnan(two))


def test_another_spelling_gives_the_same_figures(case):
    if case.row["planted"] == "constant":
        return  # the next test then compares every figure across the two spellings
    plain = Case(case.truth, plainly=True)
    for name in FROM_THE_FIT:
        assert_unchanged(name, case, plain)


def test_a_planted_effect_moves_each_figure_by_what_it_should(case):
    """The other panel is spelt plainly too, so the checks that fit again are held to both."""
    moved, scale = Case(case.truth.planted(), plainly=True), case.truth.scale
    cells = gains(case.truth)
    average = cells.gain @ cells.weight

    labels = dict(zip(moved.labels, case.labels, strict=True))

    def moves(name, steps, columns=("estimate",)):
        if (before := case[name]) is None:
            return
        after = moved[name].rename(labels).reindex(before.index)
        step = steps.reindex(before.index).to_numpy() if np.ndim(steps) else steps
        for column in columns:
            right = before[column].to_numpy() + step
            message = f"{name}: {column}"
            assert_allclose(after[column], right, 1e-6, 1e-6 * case.truth.noise, err_msg=message)

    for name in BLIND_TO_THE_EFFECT:
        assert_unchanged(name, case, moved)
    if case["equivalence_test"] is not None:  # only its default margin follows the effect
        assert_allclose(*(one["equivalence_test"].smallest_margin for one in (case, moved)), 1e-6)
    for name in ("placebo_test", "placebo in time"):
        if case[name] is not None:
            assert_allclose(moved[name].distribution, case[name].distribution, 1e-6, err_msg=name)

    constant, every = is_constant(cells, case.truth), ("estimate", "lower", "upper")
    ends = every if constant else ("estimate",)
    # An arm's effect moves its own rows only, and is constant in them.
    arm_ends = every if case.row["planted"] == "in one arm" else ends
    terms = case["params"].index
    by_arm = means(cells, "gain", "arm") if case.row["arms"] else pd.Series({terms[0]: average})
    moves("tidy", by_arm.reindex(terms, fill_value=0), arm_ends)
    for name, steps in tables(cells, "gain", case.row["by"], case.reference).items():
        moves(name, steps, arm_ends if case.row["by"] == "arm" else ends)
    if (study := case["event_study"]) is not None:
        by_time = by_event_time(cells, "gain", case.row["arms"])
        moves("event_study", by_time.reindex(study.index, fill_value=0), arm_ends)
    moves("balance", 0.0, ("treated", "donors", "controls"))
    if constant or not case.row["strata"] or case.row["controls"] > 3:
        moves("leave_one_out", average)  # a stratum's last control takes its treated cells with it
    moves("sensitivity", average)
    if constant:
        moves("bias_bounds", average, ("lower", "upper"))

    before, after = case["lift"]["estimate"], moved["lift"]["estimate"]
    if scale.has_total and not scale.per_log and not case.row["weights"]:
        assert_allclose(after["total"], before["total"] + cells.gain.sum(), 1e-6)
    if scale.per_log or (scale.has_total and case.row["planted"] == "proportional"):
        observed, shock = cells.outcome @ cells.weight, cells.shock @ cells.weight
        factor = (1.25 + shock / observed) / (1 + shock / (observed - case["att"]))
        factor = np.exp(average / scale.per_log) if scale.per_log else factor
        assert_allclose(100 + after["percent"], factor * (100 + before["percent"]), 1e-6)

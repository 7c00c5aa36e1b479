"""The table leaves nothing out, and its rows cover it."""

import inspect
import re

import pytest

import panel_trop as pt
from panel_trop.fitting.catalogue import ESTIMATORS as CATALOGUE
from panel_trop.presentation.sections import TITLES
from panel_trop.tidy.plot_data import KINDS
from tests.crossing import calls, options, panels
from tests.crossing.covering import pairs_in
from tests.crossing.options import COVERING, ROWS


def test_every_pair_that_can_meet_does():
    met = set().union(*map(pairs_in, ROWS))
    unmet = [pair for pair in COVERING.pairs() if frozenset(pair) not in met]
    assert not [pair for pair in unmet if COVERING.is_possible(*pair)]
    assert not [pair for pair in options.CLASHES if frozenset(pair) in met]
    assert {item for row in ROWS for item in row.items()} == set(COVERING.items)


def test_every_estimator_is_in_the_table():
    assert {function.__name__ for function, _ in options.ESTIMATORS.values()} == set(CATALOGUE)


def test_every_keyword_is_in_the_table():
    passed = {name for row in ROWS for name in options.keywords(row)}
    passed |= {name for scale in panels.SCALES.values() for name, _ in scale.keywords}
    passed |= {name for row in ROWS for name in panels.index_of(row["strata"])[1]}
    passed |= {"estimators", "split"}  # by `calls.fit_set`
    ways_in = [function for function, _ in options.ESTIMATORS.values()]
    ways_in += [pt.TROP, pt.TROP.fit, pt.TROP.from_formula, pt.Panel.from_formula, pt.fit_many]
    taken = {name for way in ways_in for name in inspect.signature(way).parameters}
    assert taken - {"self", "formula", "data", "panel", "options"} == passed


def test_every_member_of_a_result_is_called_with_every_keyword():
    passed = {
        member: {*calls.FROM_THE_ROW, *calls.NOT_CROSSED.get(member, ())}
        for member, _ in calls.CALLS.values()
    } | calls.WAYS_TO_A_RESULT
    assert {name for name in dir(pt.Result) if not name.startswith("_")} == passed.keys()
    for member, keywords in calls.CALLS.values():
        passed[member].update(keywords or ())
    assert not {(m, name) for m in passed for name in calls.parameters(m) - passed[m]}


def test_every_figure_and_section_has_a_turn():
    turns = [calls.TURNS[row["turn"]] for row in ROWS]
    assert {turn.figure(number) for number, turn in enumerate(turns)} == set(KINDS) - {"dose"}
    assert {name for turn in turns for name in turn.sections} == TITLES.keys() - {"return"}
    assert calls.CALLS.keys() >= calls.IN_TURN


@pytest.mark.parametrize(
    ("pair", "reason"),
    [(dict(pair), reason) for rule, reason in options.REFUSED for pair in options.pairs_of(rule)],
    ids=str,
)
def test_pairs_that_cannot_go_together_are_refused(pair, reason):
    able = next(name for name in options.ESTIMATORS if pair.keys() <= options.options_for(name))
    row = {option: values[0] for option, values in options.TABLE.items()}
    row |= {"estimator": able} | pair
    row = {option: row[option] for option in options.options_for(row["estimator"])}
    with pytest.raises(pt.PanelError, match=re.escape(reason)):
        calls.fit(row, panels.as_the_row_says(panels.Truth(row, 0)))

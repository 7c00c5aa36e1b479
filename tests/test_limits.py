"""The manual's table is the code's, input past a limit is refused, and input at one is not."""

import inspect
import itertools
import re

import numpy as np
import pytest
from formulaic import Formula
from hypothesis import given
from hypothesis import strategies as st

import panel_trop as pt
from benchmarks.limits import calls, saved
from panel_trop.data.formula.steps import stepwise
from panel_trop.runtime import limits
from panel_trop.runtime.limits import check_terms
from panel_trop.simulation.design import Design
from panel_trop.storage import archive
from tests.helpers import FORMULA, ROOT, generate

LIMITS = [limit for limit in vars(limits).values() if isinstance(limit, limits.Limit)]
DATA = generate()


@pytest.fixture(scope="module")
def past():
    return calls()


def test_the_manual_has_the_same_table():
    page = (ROOT / "docs/reference/limits.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\| ([\d,]+) \| ([^|]+) \| (.*) \|$", page)
    assert [row[:2] for row in rows] == [(f"{one.most:,}", one.what) for one in LIMITS]
    for name, limit in [*limits._OF_NUMBERS.items(), *limits._OF_LISTS.items()]:
        assert f"`{name}`" in rows[LIMITS.index(limit)][2]


@pytest.mark.parametrize("limit", LIMITS, ids=lambda limit: limit.what)
def test_input_past_a_limit_is_refused_by_it(limit, past):
    assert past[limit]
    for call in past[limit]:
        with pytest.raises(limit.error, match=f"{limit.what}, past the limit of {limit.most:,}"):
            call()


def _is_limited(function):
    return function.__code__.co_filename == limits.__file__


def test_every_public_function_with_such_an_argument_checks_it():
    public = [getattr(pt, name) for name in pt.__all__] + [Design]
    public += [getattr(cls, key) for cls in public if inspect.isclass(cls) for key in vars(cls)]
    labels = {pt.Panel.from_arrays, pt.Panel.from_wide, pt.UnitView.__init__}  # the data's `units`
    functions = {item for item in public if inspect.isroutine(item)} - labels
    names = {"formula", *limits._OF_NUMBERS, *limits._OF_LISTS}
    ours = [f for f in functions if getattr(f, "__module__", "").startswith("panel_trop")]
    needy = [f for f in ours if names & set(inspect.signature(f).parameters)]
    assert len(needy) > 20
    for function in needy:
        with pytest.raises(pt.PanelError, match="draws, past the limit"):
            inspect.unwrap(function, stop=_is_limited)(reps=10**9)


def test_input_at_a_limit_is_taken():
    plain = pt.did("y ~ treated + x | unit + time", DATA, reps=3)
    nested = f"y ~ treated + {'(' * 100}x{')' * 100} | unit + time".ljust(100_000)
    assert pt.did(nested, DATA, reps=100_000, cov_type="none", n_jobs=1024).att == plain.att
    assert f"{plain.att:.50f}" in str(pt.compare([plain], digits=50))
    check_terms("y ~ treated + " + " + ".join(f"x{k}" for k in range(5000)) + " | unit + time")


def test_numbers_that_came_as_text_are_one_column():
    data = generate(n=130, t=40, starts=(30, 30))
    text = data.assign(x=data["x"].map("{:.17f}".format))
    formula = "y ~ treated + x | unit + time"
    ours, plain = (pt.did(formula, one, cov_type="none").att for one in (text, data))
    assert ours == pytest.approx(plain)


def test_an_iterator_is_not_used_up_by_being_counted():
    options = {"lambda_unit": 0, "lambda_nn": np.inf, "cov_type": "none", "search": "grid"}
    given = {"trop": {"lambda_time": itertools.islice(itertools.count(), 3)}}
    (result,) = pt.fit_many(FORMULA, DATA, given, **options).to_list()
    assert sorted(result.tuning["lambda_time"]) == [0, 1, 2]
    assert pt.did(FORMULA, DATA, reps=4).bias_bounds(iter([0, 2])).index.tolist() == [0, 2]


def _joined(sides):
    sums = st.builds("({} {} {})".format, sides, st.sampled_from("++*:/"), sides)
    return sums | st.builds("({}) ** 2".format, sides)


@given(st.recursive(st.sampled_from("abcdefgh"), _joined, max_leaves=6))
def test_formulaic_never_makes_more_terms_than_were_counted(text):
    made = len(Formula(f"0 + {text}"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "COLUMNS", limits.Limit(made - 1, "columns"))
        with pytest.raises(pt.PanelError, match="columns"):
            check_terms(f"treated + {text}")


def test_steps_are_counted_as_they_are_expanded():
    count, formulas = stepwise("a + sw(b, c) ~ d + csw0(e, f) + g + sw(h, i + j) | u + t")
    assert count == len(set(formulas)) == 3 * 3 * 2


def test_a_file_with_more_reps_than_it_needed_or_many_workers_opens():
    saved(lambda fit: fit["options"].update(reps=10**6, n_jobs=10**6))()


@pytest.mark.parametrize(
    "change",
    [
        lambda fit: fit["panel"]["units"].update(values=np.arange(10**5)),
        lambda fit: fit["sample"].update(units=np.zeros(10**5, int)),
        lambda fit: fit["panel"].update(row_weights=["fraction", "1e999999999"]),
    ],
)
def test_a_file_whose_sizes_disagree_is_damaged(change):
    with pytest.raises(pt.PanelError, match="damaged"):
        saved(change)()


def test_so_is_one_whose_variables_overlap():
    content = archive.pack({"a": np.arange(0.5, 4000), "b": np.arange(1.5, 4000)})
    start = content.index(np.arange(0.5, 3).astype(">f8").tobytes())
    other = content.index(np.arange(1.5, 4).astype(">f8").tobytes(), start + 32_000)
    moved = content.replace(other.to_bytes(8, "big"), start.to_bytes(8, "big"), 1)
    with pytest.raises(pt.PanelError, match="cannot be read as netCDF"):
        archive.unpack(moved[:other] + moved[other + 31_992 :], "file")

"""What is loaded or compiled, and when. A numba that cannot compile stops nothing else."""

import pytest

import panel_trop as pt
from panel_trop.solver.jit import EntryPoint
from tests.helpers import run_python

WITHOUT_INTERNALS = """
import sys, panel_trop as pt
heavy = {"linearmodels", "matplotlib", "scipy.stats", "numba"} & set(sys.modules)
assert not heavy, heavy

sys.modules["numba.extending"] = None
data = pt.datasets.load_castle()[1:]
for estimator in pt.adaptive, pt.did, pt.sc, pt.sdid:
    estimator("l_homicide ~ post + poverty | state + year", data, reps=2).event_study(1)
given = "packs ~ treated | state + year", pt.datasets.load_prop99()
for estimator in pt.adaptive, pt.sdid, pt.sc, pt.difp, pt.did:
    assert estimator(*given, reps=2).att < 0
from panel_trop.solver.entry import solve_batch
assert not solve_batch._begun

try:
    pt.trop(*given)
except pt.PanelError as error:
    print(error)
"""


def test_importing_loads_nothing_heavy_and_the_estimators_that_the_error_names_compile_nothing():
    said = run_python(WITHOUT_INTERNALS).stdout
    assert "cannot compile" in said
    assert "adaptive, sdid, sc, difp or did" in said


def test_a_failed_compilation_is_one_line_and_keeps_its_cause():
    entry = EntryPoint(lambda x: x.no_such_attribute, "f8(f8)")
    with pytest.raises(pt.PanelError, match=r"^numba \d.* cannot compile .*sdid") as caught:
        entry.load()
    assert "\n" not in str(caught.value) and "no_such_attribute" in str(caught.value.__cause__)

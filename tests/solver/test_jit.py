"""A numba that cannot compile the solver gives one clear error, and stops nothing else."""

import subprocess
import sys

import pytest

import panel_trop as pt
from panel_trop.solver.jit import EntryPoint

WITHOUT_INTERNALS = """
import sys
sys.modules["numba.extending"] = None
import panel_trop as pt
given = "packs ~ treated | state + year", pt.datasets.load_prop99()
for estimator in pt.adaptive, pt.sdid, pt.sc, pt.difp, pt.did:
    assert estimator(*given, reps=2).att < 0
try:
    pt.trop(*given)
except pt.PanelError as error:
    print(error)
"""


def test_the_estimators_that_it_names_work_when_numbas_internals_are_gone():
    done = subprocess.run([sys.executable, "-c", WITHOUT_INTERNALS], capture_output=True, text=True)
    assert "cannot compile" in done.stdout, done.stderr
    assert "adaptive, sdid, sc, difp or did" in done.stdout


def test_a_failed_compilation_is_one_line_and_keeps_its_cause():
    entry = EntryPoint(lambda x: x.no_such_attribute, "f8(f8)")
    with pytest.raises(pt.PanelError, match=r"^numba \d.* cannot compile .*sdid") as caught:
        entry.load()
    assert "\n" not in str(caught.value) and "no_such_attribute" in str(caught.value.__cause__)

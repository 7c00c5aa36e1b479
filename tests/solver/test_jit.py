"""What is loaded or compiled, and when. A numba that cannot compile stops nothing else."""

import os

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
assert solve_batch._compiled is None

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


FORK_WHILE_LOADING = """
import os, signal, threading, time, numpy as np
from panel_trop.solver import path_distances as distances

entry, loading = distances.distance_kernel, threading.Event()
build = entry._build

def slowly():
    loading.set()
    time.sleep(0.3)
    return build()

entry._build = slowly
threading.Thread(target=entry.load).start()
loading.wait()
if os.fork() == 0:
    signal.alarm(60)
    os._exit(int(distances.path_distances(np.zeros((1, 2)), np.full((1, 2), 7.0)).item()))
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_process_that_is_forked_while_the_solver_loads_can_use_it():
    assert run_python(FORK_WHILE_LOADING).stdout == "7\n"

"""A call in one thread takes no warning from another."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import panel_trop as pt
from panel_trop.presentation.sections import Sections
from tests.helpers import FORMULA, generate

CLEAN = generate(seed=4)


def read_a_formula(pause, monkeypatch):
    def waits(values):
        pause()
        return values

    pt.did("y ~ treated + waits(x) | unit + time", CLEAN, cov_type="none")


def write_a_report(pause, monkeypatch):
    monkeypatch.setattr(Sections, "design", lambda self: pause() or [])
    assert "masked" not in pt.did(FORMULA, CLEAN, reps=4).report(sections=["design"])


@pytest.mark.parametrize("work", [read_a_formula, write_a_report])
def test_a_warning_is_shown_while_another_thread_is_at_work(work, monkeypatch):
    inside, done = threading.Event(), threading.Event()
    gappy = CLEAN.assign(y=CLEAN["y"].where(np.arange(len(CLEAN)) != 61))

    def pause():
        inside.set()
        assert done.wait(60)

    with warnings.catch_warnings(record=True) as shown, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        other = pool.submit(work, pause, monkeypatch)
        assert inside.wait(60)
        pt.did(FORMULA, gappy, cov_type="none")
        done.set()
        other.result()
    assert [warning.category for warning in shown] == [pt.MissingDataWarning]

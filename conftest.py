"""Settings and fixtures for the tests and the docstring examples."""

import os
import sys

import pytest
from hypothesis import Phase, settings

import panel_trop as pt
from tests.helpers import CASTLE, SMOKING, generate

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, phases=[Phase.generate]
)
settings.load_profile("seeded")


def pytest_configure(config):
    """A first use must print its notice and nothing else, so numba may not warn as it compiles."""
    config.addinivalue_line("filterwarnings", "error::numba.core.errors.NumbaWarning")


@pytest.fixture
def data():
    return generate()


@pytest.fixture(scope="session")
def smoking():
    return pt.trop(SMOKING, pt.datasets.load_prop99())


@pytest.fixture(autouse=True)
def no_figure_stays_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def the_result_of_the_examples(request, doctest_namespace):
    if request.node.name.startswith("panel_trop.results.result.Result."):
        doctest_namespace["result"] = request.getfixturevalue("smoking")


@pytest.fixture(scope="session")
def castle():
    return pt.trop(CASTLE, pt.datasets.load_castle(), reps=100)

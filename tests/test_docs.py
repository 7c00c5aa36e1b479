"""Every example in the README, the manual and the tutorials runs."""

import os
import re
import runpy
import subprocess
import sys

import jupytext
import pytest

import panel_trop as pt
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "tutorials").glob("*.py"))


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


def run(script, folder):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, script], cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    assert "Warning: " not in done.stdout
    return done.stdout


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_examples_on_a_page(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    printed = run("page.py", tmp_path)
    assert all(shown in printed for shown in blocks(page, "text"))


@pytest.mark.parametrize("script", TUTORIALS, ids=lambda p: p.name)
def test_a_tutorial_runs_and_opens_as_a_notebook(script, tmp_path):
    assert run(script, tmp_path)
    assert {cell.cell_type for cell in jupytext.read(script).cells} == {"markdown", "code"}


def test_the_api_reference_is_current_and_complete():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert text == runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert all(
        f"### {name}\n" in text or f"| `{name}`" in text for name in {*pt.__all__} - {"datasets"}
    )

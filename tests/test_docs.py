"""The README's example, the docstrings and the reference. Building the site runs the rest."""

import inspect
import re

import jupytext
import pytest

import panel_trop as pt
from tests.helpers import ROOT

PUBLIC = {name: getattr(pt, name) for name in pt.__all__ if name != "datasets"}
PUBLIC |= {f"datasets.{name}": getattr(pt.datasets, name) for name in pt.datasets.__all__}


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_the_readme_shows_what_its_example_prints(capsys):
    code, shown = re.findall(r"(?ms)^```(?:python|text)\n(.*?)^```", read("README.md"))
    exec(code, {})
    assert capsys.readouterr().out.split() == shown.split()


def test_the_links_of_the_readme_lead_to_files():
    links = re.findall(r"\]\(([^)#]+)", read("README.md"))
    assert links and not [link for link in links if not (ROOT / link).exists()]


@pytest.mark.parametrize("script", sorted(ROOT.glob("tutorials/*.py")), ids=lambda p: p.name)
def test_a_tutorial_opens_as_a_notebook(script):
    assert {cell.cell_type for cell in jupytext.read(script).cells} == {"markdown", "code"}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    item, pages = PUBLIC[name], "".join(map(read, ROOT.glob("docs/reference/api/*.md")))
    assert f"::: panel_trop.{name}\n" in pages
    assert item.__doc__ and (">>> " in item.__doc__ or not inspect.isfunction(item))
    for key in vars(item) if inspect.isclass(item) else ():
        member = getattr(item, key, None)
        if not key.startswith("_") and (callable(member) or isinstance(member, property)):
            assert member.__doc__ and (">>> " in member.__doc__ or not callable(member)), key


def test_one_version_is_named_everywhere():
    version, date = re.findall(r"(?m)^(?:version|date-released): (.*)", read("CITATION.cff"))
    assert version == pt.__version__
    assert f"## {version} ({date})\n" in read("CHANGELOG.md")
    assert f"panel_trop-{pt.__version__}-" in read("docs/start.md")

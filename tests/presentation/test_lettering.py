"""Labels under LaTeX, in other scripts, and on consoles that have little beyond ASCII."""

import base64
import re
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import panel_trop as pt
from panel_trop.presentation import page
from panel_trop.presentation.plots import _DRAW
from tests.helpers import FORMULA, generate

NAMES = ["R&D_1 #2", "50% {a}", r"a\b^c~", "$5 <|>", "Łódź", "Αθήνα_1", "東京"]


@pytest.fixture(scope="module")
def result():
    data = generate(n=7, starts=(7,)).rename(columns={"y": "pay_% & more"})
    data["unit"] = [NAMES[int(unit[1:])] for unit in data["unit"]]
    formula = "`pay_% & more` ~ dose(treated) | unit + time"
    return pt.trop(formula, data, lambda_time=[0, 1, 99], lambda_unit=0, lambda_nn=float("inf"))


def test_every_label_is_fit_for_latex(result, tmp_path):
    plots = [lambda ax, kind=kind: result.plot(kind, ax) for kind in _DRAW] + [result.panel.plot]
    with matplotlib.rc_context({"text.usetex": True}):
        texts = [text for plot in plots for text in plot(Figure().subplots()).findobj(Text)]
    sent = {text.get_text() for text in texts if text.get_usetex()}
    assert {r"Effect, 95\% interval", r"R\&D\_1 \#2", "Łódź"} <= sent
    assert {text.get_text() for text in texts if not text.get_usetex()} == set(NAMES[-2:])
    assert not [text for text in sent if re.search(r"(?<!\\)[%&#_]", text)]
    if shutil.which("latex"):
        head = r"\documentclass{article}\DeclareUnicodeCharacter{2212}{\ensuremath{-}}"
        head += r"\newcommand{\mathdefault}[1]{#1}"  # both as in matplotlib's preamble
        lines = [head, r"\begin{document}", *(rf"\hbox{{{text}}}" for text in sent)]
        (tmp_path / "a.tex").write_text("\n".join([*lines, r"\end{document}"]), encoding="utf-8")
        command = ["latex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.filterwarnings("error")
def test_a_figure_leaves_other_scripts_to_the_browser(result):
    image = page.image(result.panel.plot(Figure().subplots()).figure, "")
    svg = ElementTree.fromstring(base64.b64decode(re.search(r'base64,([^"]+)', image)[1]))
    assert set(NAMES) <= {element.text for element in svg.findall(".//{*}text")}


def test_what_we_print_is_ascii(data):
    fits = [function(FORMULA, data, reps=5) for function in (pt.did, pt.adaptive)]
    design = pt.calibrate(FORMULA, data)
    things = [*fits, fits[0].panel, pt.compare(fits), fits[0].pretrend_test(), design]
    assert [text for text in map(repr, things) if not text.isascii()] == []

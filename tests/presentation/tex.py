"""Compiles a table, and returns the log."""

import shutil
import subprocess

import pytest


def compile_latex(body, folder):
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is not installed")
    packages = r"\usepackage{booktabs,tabularx,threeparttable,makecell,amssymb}"
    if "threeparttable" not in body:
        packages = r"\usepackage{booktabs}"
    elif subprocess.run(["kpsewhich", "makecell.sty"], capture_output=True).returncode:
        pytest.skip("maketables' LaTeX needs the makecell package")
    text = rf"\documentclass{{article}}{packages}\begin{{document}}{body}\end{{document}}"
    (folder / "table.tex").write_text(text, encoding="utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "table.tex"], cwd=folder, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-1500:]
    return done.stdout.decode(errors="replace")

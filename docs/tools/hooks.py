"""MkDocs hooks: add the tutorials, run each page's examples, and typeset the mathematics."""

from __future__ import annotations

import html
import json
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jupytext
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
# An example, and the output that the Markdown may already show under it.
EXAMPLE = re.compile(r"(?ms)^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?")
MATH = re.compile(r'(?s)(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)')
# Pages that the repository keeps outside docs/, and their names in the site.
ELSEWHERE = {
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "FORMAT.md": "format.md",
    "benchmarks/README.md": "benchmarks.md",
}
_outputs: dict[tuple[str, ...], list] = {}  # `mkdocs serve` reruns only the examples that change
_pages: dict[str, str] = {}


def _tutorial(script: Path) -> str:
    parts = [
        cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
        for cell in jupytext.read(script).cells
    ]
    return "\n\n".join([*parts, f"This page is the script `tutorials/{script.name}`.\n"])


def _run(name: str, blocks: tuple[str, ...]) -> list[list[list[str]]]:
    """Run a page's examples in a new process and an empty folder."""
    if blocks and blocks not in _outputs:
        environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1", "MPLBACKEND": "Agg"}
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "blocks.json").write_text(json.dumps(blocks))
            command = [sys.executable, Path(__file__).with_name("examples.py")]
            done = subprocess.run(
                command, cwd=folder, env=environment, capture_output=True, encoding="utf-8"
            )
            if done.returncode:
                raise PluginError(f"An example in {name} failed:\n{done.stderr}")
            _outputs[blocks] = json.loads(Path(folder, "outputs.json").read_text())
    return _outputs.get(blocks, [])


def _with_outputs(file: File) -> str:
    source = file.content_string
    outputs = iter(_run(file.src_uri, tuple(match[1] for match in EXAMPLE.finditer(source))))

    def shown(match: re.Match[str]) -> str:
        items, parts = next(outputs), [f"```python\n{match[1]}```\n"]
        printed = "".join(value for kind, value in items if kind == "text")
        if match[2] not in (None, printed):
            raise PluginError(f"{file.src_uri} shows other output than this:\n{printed}")
        for kind, value in items:
            fenced = f"```{{.text .output}}\n{value}```\n"
            parts.append(fenced if kind == "text" else f'<div class="output">{value}</div>\n')
        return "\n".join(parts)

    return EXAMPLE.sub(shown, source)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for script in sorted((ROOT / "tutorials").glob("*.py")):
        name = f"tutorials/{script.stem}.md"
        files.append(File.generated(config, name, content=_tutorial(script)))
    for path, name in ELSEWHERE.items():
        content = re.sub(r"\]\((?:\.\./)?docs/", "](", (ROOT / path).read_text(encoding="utf-8"))
        files.append(File.generated(config, name, content=content))
    pages = files.documentation_pages()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for page, text in zip(pages, pool.map(_with_outputs, pages), strict=True):
            _pages[page.src_uri] = text
    return files


def on_page_markdown(_: str, page, **__: object) -> str:
    """Adapt what is written for the repository: links out of docs/, and bars in a table's code."""
    text = re.sub(r"(?m)^\| .*", _bare_bars, _pages[page.file.src_uri])
    for path, name in ELSEWHERE.items():
        text = re.sub(rf"\]\((?:\.\./)?((?:\.\./)*){re.escape(path)}", rf"](\1{name}", text)
    return re.sub(r"\]\(\.\./((?:\.\./)*tutorials/\w+)\.py\)", r"](\1.md)", text)


def _bare_bars(row: re.Match[str]) -> str:
    return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML themselves, so the site needs no script or font from elsewhere."""

    def typeset(match: re.Match[str]) -> str:
        display = "block" if match[2] == "div" else "inline"
        return match[1] + convert(html.unescape(match[3]), display=display) + match[4]

    return MATH.sub(typeset, content)

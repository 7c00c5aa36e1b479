"""Write docs/api.md from the docstrings. Run it after changing one; a test checks that you did."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import panel_trop as pt
from panel_trop.checks.carryover import CarryoverTest
from panel_trop.checks.leads import EquivalenceTest, PretrendTest
from panel_trop.checks.placebo import PlaceboTest
from panel_trop.results.compare import Comparison
from panel_trop.results.table import Summary
from panel_trop.simulation.design import Design
from panel_trop.simulation.report import StudyResult, SweepResult

PAGE = Path(__file__).with_name("api.md")
EXPORTED = [getattr(pt, name) for name in pt.__all__]
SECTIONS = {
    "Fitting": [pt.trop, pt.TROP, pt.adaptive, pt.did, pt.mc, pt.sc, pt.difp, pt.sdid],
    "Distances": [pt.seasonal, pt.mahalanobis, pt.UnitView],
    "Data": [pt.Panel, *(getattr(pt.datasets, name) for name in pt.datasets.__all__)],
    "Results": [
        pt.Result,
        PretrendTest,
        PlaceboTest,
        EquivalenceTest,
        CarryoverTest,
        Summary,
        pt.compare,
        Comparison,
    ],
    "Simulation": [
        pt.simulate,
        pt.calibrate,
        Design,
        pt.backtest,
        pt.diagnose,
        StudyResult,
        SweepResult,
    ],
}


def markdown(docstring: str) -> str:
    """Turn numpydoc's sections into lists and code blocks."""
    text, *sections = re.split(r"\n\n(\w+)\n-{3,}\n", docstring)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            text += f"\n\n```pycon\n{body}\n```"
        else:
            items = re.sub(r"(?m)^(\S.*?)(?: : (.*))?$", _item, body)
            text += f"\n\n{title}:\n\n{items}"
    return text.replace("```", "~~~").replace("``", "`")


def _item(match: re.Match[str]) -> str:
    return f"- `{match[1]}`" + (f" ({match[2]})" if match[2] else "")


def call(name: str, function: object) -> str:
    signature = inspect.signature(function)
    shown = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"{name}{inspect.Signature(shown)}"


def entry(item) -> Iterator[str]:
    name = item.__name__
    yield f"### {name}"
    if inspect.isfunction(item) or item is pt.TROP:
        yield f"`{call(name, item)}`"
    yield markdown(inspect.getdoc(item))
    for attribute in vars(item) if inspect.isclass(item) else ():
        member = getattr(item, attribute)
        if not attribute.startswith("_") and (callable(member) or isinstance(member, property)):
            title = call(attribute, member) if callable(member) else attribute
            yield f"**`{name}.{title}`**"
            yield markdown(inspect.getdoc(member))


def page() -> str:
    parts = ["# API reference", "Made from the docstrings by `python docs/make_api.py`."]
    for title, items in SECTIONS.items():
        parts += [f"## {title}", *(part for item in items for part in entry(item))]
    classes = [item for item in EXPORTED if inspect.isclass(item) and issubclass(item, Exception)]
    rows = [f"| `{item.__name__}` | {markdown(item.__doc__)} |" for item in classes]
    parts += ["## Errors and warnings", "\n".join(["| Class | Meaning |", "|---|---|", *rows])]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

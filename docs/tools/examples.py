"""Runs the code in ``blocks.json``, and writes each block's text, tables and figures.

A warning of the package is an error here, since an example should show good practice.
"""

from __future__ import annotations

import base64
import html
import io
import json
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import panel_trop as pt


def picture(figure: plt.Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    names = " and ".join(f"{ax.get_ylabel()} by {ax.get_xlabel()}" for ax in figure.axes)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="Plot of {html.escape(names)}" src="{source}">'


def run(block: str, names: dict[str, object]) -> list[list[str]]:
    items: list[list[str]] = []

    def show(*values: object, **options: str) -> None:
        if len(values) == 1 and isinstance(values[0], pd.DataFrame):
            table = values[0].to_html(border=0, float_format="{:.4g}".format, max_rows=24)
            items.append(["html", table.replace(' class="dataframe"', "")])
            return
        print(*values, **options, file=(buffer := io.StringIO()))
        if not items or items[-1][0] != "text":
            items.append(["text", ""])
        items[-1][1] += buffer.getvalue()

    names["print"] = show
    exec(block, names)
    items += [["html", picture(plt.figure(number))] for number in plt.get_fignums()]
    plt.close("all")
    return items


if __name__ == "__main__":
    warnings.simplefilter("error", pt.PanelTropWarning)
    shared: dict[str, object] = {"__name__": "__main__"}
    outputs = [run(block, shared) for block in json.loads(Path("blocks.json").read_text())]
    Path("outputs.json").write_text(json.dumps(outputs))

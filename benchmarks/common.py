"""What the benchmarks share: the panels, the command line, and Markdown output."""

from __future__ import annotations

import argparse
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

import panel_trop as pt

ROOT = Path(__file__).resolve().parents[1]
DATA_VARIABLE = "PANEL_TROP_DATA"  # `--data` sets it, so that it reaches other processes
OUTPUT = ROOT / "benchmarks" / "output"
STUDIES = {
    "basque": "gdpcap ~ treated | region + year",
    "boatlift": "log_wage ~ treated | city + year",
    "castle": "l_homicide ~ post | state + year",
    "cps": "log_wage ~ min_wage + hours + urate | state + year",
    "germany": "gdp ~ treated + infrate | country + year",
    "kansas": "log_gdp ~ treated | state + quarter",
    "market_test": "sales ~ treated | city + date",
    "naturalization": "nat_rate_ord ~ indirect | bfs + year",
    "penn": "log_gdp ~ 1 | country + year",
    "prop99": "packs ~ treated | state + year",
    "seattle": "crimes ~ treated | block + quarter",
    "teen_jobs": "log_jobs ~ adopted(first_year) | county + year",
    "turnout": "turnout ~ policy_edr + policy_mail_in + policy_motor | abb + year",
}


def data_folder() -> Path:
    """Return the folder of panels; benchmarks/README.md says what it holds."""
    return Path(os.environ.get(DATA_VARIABLE) or ROOT.parent / "shared")


def corpus() -> dict[str, pd.DataFrame]:
    """Return the wide panels in ``corpus/`` of the data folder, by name."""
    folder = data_folder() / "corpus"
    paths = sorted(folder.glob("*.csv"))
    if not paths:
        print(f"Skipping the corpus: {folder} has no panels. See --data.")
    return {path.stem: pd.read_csv(path, index_col=0) for path in paths}


def panel(name: str) -> pd.DataFrame | None:
    """Return a public panel from ``data/`` of the data folder, or the bundled copy, or None."""
    folder = data_folder() / "data"
    for path in folder.glob(f"{name}.csv*"):
        return pd.read_csv(path)
    if hasattr(pt.datasets, f"load_{name}"):
        return getattr(pt.datasets, f"load_{name}")()
    print(f"Skipping {name}: it is not bundled, and {folder} does not have it. See --data.")
    return None


def frame(**arrays: np.ndarray) -> pd.DataFrame:
    """Return a row for each unit and time, from arrays that broadcast to that shape."""
    shape = np.broadcast_shapes(*(np.shape(values) for values in arrays.values()))
    unit, period = np.indices(shape).reshape(2, -1)
    columns = {name: np.broadcast_to(values, shape).ravel() for name, values in arrays.items()}
    return pd.DataFrame({"unit": unit, "time": period, **columns})


def report(name: str, rows: list[dict[str, object]], note: str = "") -> None:
    """Print rows as a Markdown table, and write it to ``benchmarks/output``."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    text = f"{table}\n\n{note}".strip() + "\n"
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / f"{name}.md").write_text(text, encoding="utf-8")
    print(f"\n## {name}\n\n{text}", flush=True)


def main(
    description: str | None,
    parts: Mapping[str, Callable[[argparse.Namespace], None]],
    **options: int,
) -> None:
    """Run the parts named on the command line, or all of them. `options` are integer flags."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument(
        "--data",
        type=Path,
        metavar="FOLDER",
        help=f"holds data/, corpus/ and series/; default {data_folder()}",
    )
    for name, default in options.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default}")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    if arguments.data is not None:
        if not arguments.data.is_dir():
            parser.error(f"--data must name a folder, not {arguments.data}")
        os.environ[DATA_VARIABLE] = str(arguments.data.resolve())
    warnings.simplefilter("once", pt.PanelTropWarning)
    for name in arguments.parts or parts:
        parts[name](arguments)

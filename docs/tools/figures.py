"""Draw the two pictures that the repository keeps: the README's, and TROP's three parts."""

from __future__ import annotations

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import panel_trop as pt

FIGURES = Path(__file__).resolve().parents[1] / "figures"
FORMULA, DATA = "packs ~ treated | state + year", pt.datasets.load_prop99()
BLUE, ORANGE = "#0072B2", "#D55E00"


def headline() -> None:
    ax = pt.trop(FORMULA, DATA).plot()
    ax.set(title="California, with and without Proposition 99", ylabel="Cigarette packs a person")
    ax.figure.set_size_inches(7.5, 3.8)
    ax.figure.savefig(FIGURES / "proposition_99.png", dpi=110)


def three_parts() -> None:
    rates = {"lambda_time": 0.2, "lambda_unit": 0.06, "lambda_nn": 20}
    weights = pt.trop(FORMULA, DATA, cov_type="none", **rates).weights("California", 1992)
    table = DATA.pivot(index="year", columns="state", values="packs")
    controls = table.drop(columns="California")
    figure, (units, times, factors) = plt.subplots(1, 3, figsize=(9.5, 3.2), layout="constrained")
    for state, weight in weights.unit.drop("California").items():
        units.plot(controls[state], color=BLUE, alpha=0.06 + 0.9 * weight, lw=1)
    units.plot(table["California"].loc[:1988], color="black", lw=2.5, label="California")
    units.set(title="1. Similar states count more", ylabel="Packs a person")
    times.bar(weights.time.index, weights.time, color=BLUE)
    times.bar(1992, weights.time[1992], color="black", label="Year predicted")
    times.set(title="2. Near years count more", ylabel="Time weight", ylim=(0, 1.2))
    rest = controls.sub(controls.mean(axis=1), axis=0) - (controls.mean() - controls.stack().mean())
    paths, sizes, _ = np.linalg.svd(rest / np.sqrt(rest.shape[1]), full_matrices=False)
    for k, (colour, line) in enumerate(((BLUE, "-"), (ORANGE, "--"))):
        factors.plot(table.index, sizes[k] * paths[:, k], line, c=colour, label=f"Pattern {k + 1}")
    factors.set(title="3. A few patterns explain the rest", ylabel="Packs, in a typical state")
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False)
    figure.savefig(FIGURES / "three_parts.png", dpi=110)


if __name__ == "__main__":
    headline()
    three_parts()

"""Regenerate Tables 1 to 6 and Figures 1 to 3 of "Triply Robust Panel Estimators".

A cell reads "ours (the paper's)". Panels that are not bundled come from the folder of --data.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterable, Iterator

import joblib
import numpy as np
import published
from common import OUTPUT, main, panel, report

import panel_trop as pt

PANELS = published.PANELS | {"CPS hours": ("cps", "hours", "state", "min_wage")}
RIVALS = {name: name for name in published.ESTIMATORS[1:]}
OFF = {"unit": 0.0, "time": 0.0, "nn": math.inf}


def design(name: str, term: str = "1", **options):
    """Return a panel's design with ten treated units and periods; None without its data."""
    file, outcome, unit, policy = PANELS[name]
    if (data := panel(file)) is None:
        return None
    options = {"policy": policy, "n_treated": 10, "n_post": 10} | options
    return pt.calibrate(f"{outcome} ~ {term} | {unit} + year", data, **options)


def designs(names: Iterable[str], **options) -> Iterator:
    return ((name, d) for name in names if (d := design(name, **options)) is not None)


def joint(rates: tuple[float, float, float], off: Iterable[str] = ()) -> dict[str, object]:
    """Return the estimator behind the paper's TROP column: joint, at twice its rates."""
    values = {"unit": 2 * rates[0], "time": 2 * rates[1], "nn": rates[2]} | {k: OFF[k] for k in off}
    return {"method": "joint"} | {f"lambda_{name}": value for name, value in values.items()}


def as_published(rates: tuple[float, float, float]) -> dict[str, object]:
    return {"trop": joint(rates), **RIVALS, "mc": joint(rates, ("unit", "time"))}


def beside(ours: Iterable[float], theirs: Iterable[float], digits: int = 3) -> list[str]:
    return [f"{a:.{digits}f} ({b:.{digits}f})" for a, b in zip(ours, theirs, strict=True)]


def rmse_row(simulated, rates, theirs, runs: int, **more) -> dict[str, object]:
    rmse = simulated.run(runs, as_published(rates) | more).table["rmse"]
    names = ["TROP, joint", "SDID", "SC", "DID", "MC, joint", "DIFP"]
    row = dict(zip(names, beside(rmse.iloc[:6], theirs), strict=True))
    return row | {name: f"{rmse[name]:.3f}" for name in more}


def table1(arguments: argparse.Namespace) -> None:
    rows, logs = [], []
    for (name, how), theirs in published.TABLE_1.items():
        options = {"assignment": how, "policy": None}
        if how in ("synthetic", "actual"):
            options |= {"term": "treated", "n_treated": 1 if how == "actual" else 10}
        elif how != "random":
            options = {"policy": how}
        if (simulated := design(name, **options)) is None:
            continue
        estimators = {"local": "trop", "pooled": "pooled", "joint": "joint", **RIVALS}
        estimators["adaptive"] = "adaptive"
        rmse = simulated.run(arguments.runs // 2, estimators).table["rmse"]
        ratios = rmse / rmse["sdid"]
        paired = beside(
            ratios[["joint", "sc", "did", "mc", "difp"]], np.delete(theirs, 1) / theirs[1], 2
        )
        row = {"Design": f"{name}, {how}", "SDID's RMSE": f"{rmse['sdid']:.3f}"}
        row |= {"Local": f"{ratios['local']:.2f}", "Pooled": f"{ratios['pooled']:.2f}"}
        rows.append(row | dict(zip(["Joint", "SC", "DID", "MC", "DIFP"], paired, strict=True)))
        rows[-1]["Adaptive"] = f"{ratios['adaptive']:.2f}"
        logs.append(np.log([*ratios.drop("sdid"), *np.delete(theirs, 1) / theirs[1]]))
        print(rows[-1], flush=True)
    means = np.exp(np.mean(logs, axis=0))
    cells = [
        "Geometric mean",
        "",
        f"{means[0]:.2f}",
        f"{means[1]:.2f}",
        *beside(means[2:7], means[8:], 2),
        f"{means[7]:.2f}",
    ]
    report("table1", [*rows, dict(zip(rows[0], cells, strict=True))], "RMSE relative to SDID's.")


def table2(arguments: argparse.Namespace) -> None:
    described, many, one = [], [], []
    for name, simulated in designs(published.TABLE_2):
        ours, (rates, theirs) = simulated.describe(), published.TABLE_2[name]
        cells = beside(ours, published.DESCRIPTORS[name])
        described.append({"Panel": name} | dict(zip(ours.index, cells, strict=True)))
        pooled = {"TROP, pooled": joint(rates) | {"method": "pooled"}}
        many.append({"Panel": name} | rmse_row(simulated, rates, theirs, arguments.runs, **pooled))
        single = simulated.replace(n_treated=1, n_post=1)
        one.append(
            {"Panel": name} | rmse_row(single, *published.TABLE_2_ONE_CELL[name], arguments.runs)
        )
    report("table2_descriptors", described)
    report("table2", many)
    report("table2_one_cell", one)


def table3(arguments: argparse.Namespace) -> None:
    rows = [
        {"Design": f"{name}, {label}"} | rmse_row(simulated.replace(**off), *theirs, arguments.runs)
        for name, simulated in designs(published.TABLE_3)
        for (label, off), theirs in zip(
            published.SHUT_DOWNS.items(), published.TABLE_3[name], strict=True
        )
    ]
    report("table3", rows)


def table4(arguments: argparse.Namespace) -> None:
    rows = []
    for name, theirs in published.TABLE_4.items():
        file, outcome, unit, _ = PANELS[name]
        if (data := panel(file)) is not None:
            ours = pt.diagnose(f"{outcome} ~ 1 | {unit} + year", data)
            columns = ["twfe_out_of_sample", "factor_out_of_sample", "rejected"]
            row = dict(zip(columns, beside(ours[columns], theirs, 2), strict=True))
            rows.append({"Panel": name} | row | {"rejected_ar1": f"{ours['rejected_ar1']:.2f}"})
    report("table4", rows)


def table5(arguments: argparse.Namespace) -> None:
    rows = []
    for name, simulated in designs(published.PANELS):
        rates, column = published.TABLE_2[name][0], list(published.PANELS).index(name)
        variants = {"no " + ", ".join(off): joint(rates, off) for off in published.TABLE_5}
        rmse = simulated.run(arguments.runs, {"all": joint(rates)} | variants).table["rmse"]
        theirs = [figures[column] for figures in published.TABLE_5.values()]
        cells = beside(rmse.iloc[1:] / rmse["all"], theirs, 2)
        rows.append({"Panel": name} | dict(zip(variants, cells, strict=True)))
    report("table5", rows, "RMSE relative to joint TROP with all three components.")


def table6(arguments: argparse.Namespace) -> None:
    rows, columns = [], ["closest_5_periods", "closest_5_units", "closest_half_units"]
    for name, simulated in designs(published.TABLE_6):
        unit, time, nn = published.TABLE_2[name][0]
        options = joint((unit / 2, time / 2, nn)) | {"cov_type": "none"}  # the printed rates
        fits = (
            pt.trop("y ~ treated | unit + time", simulated.draw(k), **options) for k in range(20)
        )
        ours = np.mean([fit.diagnostics()[columns] for fit in fits], axis=0)
        rows.append(
            {"Panel": name}
            | dict(zip(columns, beside(ours, published.TABLE_6[name], 2), strict=True))
        )
    report("table6", rows)


def growing(arguments: argparse.Namespace) -> None:
    """The price of the joint method when the effect is not constant."""
    rows, names = [], ["Smoking", "Basque", "Penn"]
    for name, simulated in designs(names, effect=0.5, effect_shape="growing"):
        options = joint(published.TABLE_2[name][0])
        both = {"joint": options, "pooled": options | {"method": "pooled"}}
        bias = simulated.run(arguments.runs // 2, both).table["bias"]
        rows.append({"Panel": name} | {f"Bias, {k}": f"{value:.3f}" for k, value in bias.items()})
    report("growing", rows)


def figures(arguments: argparse.Namespace) -> None:
    import matplotlib.pyplot as plt

    errors = design("CPS log wage", rank=2).run(arguments.runs, ["did"]).errors["did"]
    figure, ax = plt.subplots(figsize=(5, 3), layout="constrained")
    ax.hist(errors, 40, color="#777777")
    ax.set(xlabel="Error of DID, CPS log wage", ylabel="Draws")
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "figure1.png", dpi=90)
    sweeps = {
        "n_controls": (10, 20, 40, 70, 101),
        "n_pre": (5, 10, 20, 30, 38),
        "n_treated": (1, 2, 4, 7, 10),
        "n_post": (1, 2, 4, 7, 10),
    }
    figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    penn, estimators = design("Penn"), as_published(published.TABLE_2["Penn"][0])
    for (option, values), ax in zip(sweeps.items(), axes.flat, strict=True):
        penn.sweep(option, values, reps=arguments.runs // 4, estimators=estimators).plot(ax)
        ax.set(yscale="log", ylim=(0.01, 0.9), ylabel="RMSE")
    figure.savefig(OUTPUT / "figures2and3.png", dpi=80)


def in_processes(part):
    def run(arguments: argparse.Namespace) -> None:
        with joblib.parallel_config("loky", n_jobs=arguments.jobs):
            part(arguments)

    return run


if __name__ == "__main__":
    parts = (table1, table2, table3, table4, table5, table6, growing, figures)
    main(__doc__, {part.__name__: in_processes(part) for part in parts}, runs=1000, jobs=-1)

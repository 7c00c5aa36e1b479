"""Predict the last periods of real control units, one at a time, on nine raw panels."""

from __future__ import annotations

import argparse

import joblib
import numpy as np
from common import main, panel, report

import panel_trop as pt

PANELS = {  # name: (file, formula, the column that marks really treated units)
    "Smoking": ("prop99", "packs ~ 1 | state + year", "treated"),
    "Germany": ("germany", "log(gdp) ~ 1 | country + year", "treated"),
    "Basque": ("basque", "gdpcap ~ 1 | region + year", "treated"),
    "Boatlift": ("boatlift", "log_wage ~ 1 | city + year", "treated"),
    "Penn": ("penn", "log_gdp ~ 1 | country + year", None),
    "Turnout": ("turnout", "turnout ~ 1 | abb + year", "policy_edr"),
    "CPS log wage": ("cps", "log_wage ~ 1 | state + year", None),
    "CPS unemployment": ("cps", "urate ~ 1 | state + year", None),
    "CPS hours": ("cps", "hours ~ 1 | state + year", None),
}
ESTIMATORS = ["trop", "pooled", "sdid", "sc", "did", "mc", "difp", "adaptive"]
TOTAL = "Spain (Espana)"  # the mean of the other regions


def backtest(arguments: argparse.Namespace) -> None:
    rows, ratios = [], []
    for name, (file, formula, treated) in PANELS.items():
        if (data := panel(file)) is None:
            continue
        if treated:
            unit = formula.split("|")[1].split()[0]
            data = data[data.groupby(unit)[treated].transform("max") == 0]
            data = data[data[unit] != TOTAL]
        with joblib.parallel_config("loky", n_jobs=arguments.jobs):
            study = pt.backtest(
                formula, data, n_treated=1, reps=arguments.units, estimators=ESTIMATORS
            )
        rmse = study.table["rmse"]
        ratios.append((rmse / rmse["sdid"]).drop("sdid"))
        first = {"Panel": name, "Units": len(study.errors), "SDID's RMSE": f"{rmse['sdid']:.3f}"}
        rows.append(first | ratios[-1].map("{:.2f}".format).to_dict())
        print(rows[-1], flush=True)
    means = np.exp(sum(map(np.log, ratios)) / len(ratios))
    rows.append({"Panel": "Geometric mean"} | means.map("{:.3f}".format).to_dict())
    report("backtest", rows, "Each estimator's RMSE is relative to SDID's.")


if __name__ == "__main__":
    main(__doc__, {"backtest": backtest}, units=50, jobs=-1)

"""The Medicaid study of Baker and others, "Difference-in-Differences Designs": tables, figure."""

import numpy as np
from common import OUTPUT, panel

import panel_trop as pt

data = panel("medicaid")
formula = "rate ~ adopted(expansion) | county + year"
weighted = {"weights": "adults_2013", "cluster": "state"}
labels = {"adopted(expansion)": "Medicaid expansion", "adults_2013": "Adults", "state": "State"}
OUTPUT.mkdir(exist_ok=True)

block = data[~data["expansion"].between(2015, 2019)]  # the cohort of 2014, and the controls
two_years = block[block["year"].between(2013, 2014)]
cells = two_years.groupby(["year", two_years["expansion"].eq(2014)])
print(cells.apply(lambda cell: np.average(cell["rate"], weights=cell["adults_2013"])).unstack())
two = {"Unweighted": None, "Weighted": "adults_2013"}
two = {title: pt.did(formula, two_years, weights=column) for title, column in two.items()}
ax = pt.did(formula, block, weights="adults_2013").plot("event_study", reference=-1, window=(-5, 5))
ax.set_ylabel("Effect on deaths per 100,000 adults").figure.savefig(OUTPUT / "medicaid.png")

fits = {"CS": pt.did(formula, data, base_period="last", **weighted)}
fits |= {fit.__name__.upper(): fit(formula, data, **weighted) for fit in (pt.did, pt.sdid, pt.trop)}
rows = ["N", "weights", "cluster", "n_clusters", "pretrend"]
tables = [
    pt.compare(
        two, labels=labels, digits=2, stats=rows[:2], caption="Deaths in 2013, 2014"
    ).summary,
    pt.compare(fits, labels=labels, digits=2, stats=rows, caption="Deaths, all cohorts").summary,
]
(OUTPUT / "medicaid.tex").write_text("\n".join(table.as_latex() for table in tables))
print(*tables, sep="\n\n")

# %% [markdown]
# # A paper's table and figures
#
# Cheng and Hoekstra (2013) asked whether castle-doctrine laws deter crime, and whether they raise
# homicides. This makes the three exhibits of such a paper, and saves the fits behind them.

# %%
from pathlib import Path

import panel_trop as pt

data = pt.datasets.load_castle(all_crimes=True)
labels = {
    "l_homicide": "Homicide",
    "log(robbery)": "Robbery",
    "log(burglary)": "Burglary",
    "post": "Castle doctrine",
    "poverty": "Poverty rate",
    "unemployrt": "Unemployment rate",
    "poverty + unemployrt": "Covariates",
}

# %% [markdown]
# ## The main table
#
# A `+` on the left lists outcomes, and `sw0` fits each without and with the covariates.

# %%
outcomes = "l_homicide + log(robbery) + log(burglary)"
formula = f"{outcomes} ~ post + sw0(poverty + unemployrt) | state + year"
fits = pt.fit_many(formula, data, estimators=["sdid"], reps=100)
table = fits.table(labels, caption="Castle-doctrine laws and the logarithm of crime rates")
Path("main_table.tex").write_text(table.as_latex(), encoding="utf-8")
print(table)

# %% [markdown]
# Three outcomes are three chances of a false finding. The adjusted p-values allow for that.

# %%
main = fits.select(covariates="")
print(main.tidy(adjust="romano-wolf")[["outcome", "estimate", "pvalue", "pvalue_adjusted"]])

# %% [markdown]
# ## The event-study figure
#
# The points left of zero are years before the laws, predicted out of sample. They should be near
# zero.

# %%
main.plot("event_study", leads=3, labels=labels).figure.savefig("event_study.pdf")

# %% [markdown]
# ## The specification curve
#
# Does the estimate for homicides depend on our choices? `csw0` adds the covariates one at a time.
# A dict gives each estimator a title and options of its own.

# %%
estimators = {
    "DID": {"estimator": "did"},
    "DID within regions": {"estimator": "did", "within": "region"},
    "DID by population": {"estimator": "did", "weights": "popwt"},
    "SDID": {"estimator": "sdid"},
}
formula = "l_homicide ~ post + csw0(poverty, unemployrt) | state + year"
curve = pt.fit_many(formula, data, estimators, reps=100)
curve.plot("specifications", labels=labels).figure.savefig("specifications.pdf")

# %% [markdown]
# ## Keeping the fits
#
# When the referees answer, the saved set opens with the same numbers, and can run any check.

# %%
fits.save("main_table.nc")
homicides = pt.load("main_table.nc")["l_homicide", "", None, "sdid"]
print(homicides.pretrend_test(leads=3))

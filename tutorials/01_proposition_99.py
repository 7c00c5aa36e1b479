# %% [markdown]
# # Proposition 99: from data to a figure and a table
#
# California raised its cigarette tax in 1989. How much less did Californians smoke because of
# it? This needs the `plot` extra, and writes two files to the current folder.

# %%
import matplotlib.pyplot as plt

import panel_trop as pt

data = pt.datasets.load_prop99()
formula = "packs ~ treated | state + year"
print(pt.Panel.from_formula(formula, data).describe())

# %% [markdown]
# ## The ATT
#
# TROP imputes California's sales without the tax from state effects, year effects and common
# factors, with more weight on similar states and nearby years. With one treated state, the standard
# error comes from placebo units: the 38 other states' errors, scaled to California's noise.

# %%
result = pt.trop(formula, data)
print(result.summary)

# %% [markdown]
# ## The figure
#
# A `lambda_time` of 1.6 means that the last two years before the tax fix California's level. On the
# left, each earlier year is predicted from the years before it. On the right, the five years
# before the tax are hidden together, which is a harder test. They should be near zero.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
result.plot("trajectory", ax=left)
result.plot("event_study", ax=right)
figure.savefig("proposition_99.png", dpi=90)

# %% [markdown]
# ## How firm is it?
#
# The table gives the estimate under other settings that predict nearly as well, and with each
# part of TROP switched off. The test then ranks California among the placebos.

# %%
print(result.sensitivity())
print(result.placebo_test())

# %% [markdown]
# ## A table
#
# The other estimators take the same formula. The table prints as text, and saves as LaTeX.

# %%
rivals = {"SDID": pt.sdid, "SC": pt.sc, "DID": pt.did}
table = pt.compare({"TROP": result} | {name: fit(formula, data) for name, fit in rivals.items()})
print(table.summary)
with open("proposition_99.tex", "w", encoding="utf-8") as file:
    file.write(table.summary.as_latex())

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
# One call tunes the three λ, fits, and computes a standard error. With a single treated state
# the bootstrap cannot work, so each of the 38 other states stands in for California once.

# %%
result = pt.trop(formula, data)
print(result.summary)

# %% [markdown]
# A `lambda_time` above 3 means that the last year before the tax fixes California's level.
# That is why the in-sample fit drifts off in the 1970s: those years have no weight. To see how
# well the method predicts, look at the leads, which are hidden from the fit.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
result.plot("trajectory", ax=left)
result.plot("event_study", ax=right)
figure.savefig("proposition_99.png", dpi=90)

# %% [markdown]
# Does the answer depend on the tuning? And how unusual is California among the placebos?

# %%
print(result.sensitivity())
print(result.placebo_test())

# %% [markdown]
# The rivals take the same formula. The table prints as text, and saves as LaTeX.

# %%
rivals = {"SDID": pt.sdid, "SC": pt.sc, "DID": pt.did}
table = pt.compare({"TROP": result} | {name: fit(formula, data) for name, fit in rivals.items()})
print(table.summary)
with open("proposition_99.tex", "w", encoding="utf-8") as file:
    file.write(table.summary.as_latex())

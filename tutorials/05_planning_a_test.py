# %% [markdown]
# # From a budget to the return on it
#
# A retailer sells in 30 cities, and wants to know whether a campaign pays. It has 16,000 to spend
# on a test of two weeks, and expects to pay about 5 for each extra sale. This tutorial picks the
# cities, runs the test, and reports the return. We can compare that with the truth, because the
# data are generated.
#
# Each city has its own size, weekly rhythm, drift and noise. The first 112 days are the history.

# %%
import numpy as np
import pandas as pd

import panel_trop as pt

rng = np.random.default_rng(0)
cities, days = [f"City {k + 1}" for k in range(30)], pd.date_range("2025-01-06", periods=126)
rhythm = np.tile([-1, -1, -0.5, 0, 1, 2, -0.5], 18) * rng.normal(0.1, 0.02, (30, 1))
drift = rng.normal(0, 0.004, (30, 126)).cumsum(axis=1)
noise = rng.normal(size=(30, 126)) * rng.uniform(0.02, 0.12, (30, 1))
sales = rng.lognormal(7, 0.8, (30, 1)) * np.exp(rhythm + drift + noise)

index = pd.MultiIndex.from_product([cities, days], names=["city", "day"])
data = pd.DataFrame({"sales": sales.ravel()}, index).reset_index()
start = days[112]
history = data[data["day"] < start]

# %% [markdown]
# ## Would three random cities do?
#
# The minimum detectable effect, `mde`, is the smallest that the test finds four times in five. It
# is given in sales a day in each city, and as a percentage. `investment` is what it would cost to
# buy that effect. The cities differ much in size, so we pass `relative=True`.

# %%
formula = "sales ~ 1 | city + day"
options = {"n_treated": 3, "n_post": 14, "relative": True, "cost_per_effect": 5}
plan = pt.power(formula, history, windows=10, **options)
print(plan)
plan.plot()

# %% [markdown]
# They would need more than we have. The interval and the band show how little 16 weeks of history
# can say about the next two.
#
# ## Choose cities that fit the budget
#
# We ask for the smallest percentage that the money can detect. City 1 has the head office, so it
# stays out.

# %%
pick = pt.choose_units(
    formula, history, budget=16_000, minimize="mde_percent", exclude=["City 1"], **options
)
print(pick)
pick.plot()

# %% [markdown]
# Each point is an A/A test: the analysis, run on two past weeks in which nothing happened. The
# intervals should include zero. The dashed lines mark the effect that the test can detect.
#
# ## Run the test
#
# `assign` marks the chosen cities from the start on. The `investment` is only the best guess at
# what is needed, so we spend the whole budget, in proportion to the cities' past sales. In truth,
# an extra sale costs 4.

# %%
data = pick.assign(data, start)
size = data["city"].map(history.groupby("city")["sales"].mean()) * data["treated"]
data["spend"] = 16_000 * size / size.sum()
data["sales"] += data["spend"] / 4

# %% [markdown]
# Now we run the call that the plan printed.

# %%
result = pt.adaptive("sales ~ treated | city + day", data, relative=True)
print(result.lift())
result.plot("cumulative")

# %% [markdown]
# `percent` is the lift, and `total` the extra sales, of which there were truly 4,000. The plot
# shows how they added up.
#
# ## What did it return?

# %%
print(result.per("spend")[["estimate", "lower", "upper"]])

# %% [markdown]
# `cost_per_effect` is what an extra sale cost, and `effect_per_cost` the sales for each unit of
# money. The campaign pays if a sale earns more than it cost, so hold your margin against the
# whole interval. The figures are for these three cities, which were chosen and not drawn at random.
#
# ## Report it
#
# The report is one page, which opens with the finding and its cost. Give it a path, such as
# `"campaign.html"`, to write it to a file. Without `sections` it runs every check, which takes
# longer and is worth it for a real test.

# %%
report = result.report(
    title="The spring campaign",
    labels={"treated": "the campaign"},
    sections=["return", "cumulative", "trajectory", "backdate"],
    cost="spend",
)

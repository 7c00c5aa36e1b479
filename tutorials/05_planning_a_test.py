# %% [markdown]
# # Plan a test on daily data, run it, and report the lift
#
# A retailer sells in 30 cities, and wants to know what a campaign adds. It can afford two weeks
# in three cities. This tutorial picks the cities, runs the test, and compares the answer with the
# truth, which we know because the data are generated.
#
# Each city has its own size, weekly rhythm, drift and noise. The first 98 days are the history.

# %%
import numpy as np
import pandas as pd

import panel_trop as pt

rng = np.random.default_rng(0)
cities, days = [f"City {k + 1}" for k in range(30)], pd.date_range("2025-01-06", periods=112)
rhythm = np.tile([-1, -1, -0.5, 0, 1, 2, -0.5], 16) * rng.normal(0.1, 0.02, (30, 1))
drift = rng.normal(0, 0.004, (30, 112)).cumsum(axis=1)
noise = rng.normal(size=(30, 112)) * rng.uniform(0.02, 0.12, (30, 1))
sales = rng.lognormal(8, 0.3, (30, 1)) * np.exp(rhythm + drift + noise)

index = pd.MultiIndex.from_product([cities, days], names=["city", "day"])
data = pd.DataFrame({"sales": sales.ravel()}, index).reset_index()
history = data[data["day"] < days[98]]

# %% [markdown]
# ## What would three random cities detect?
#
# The minimum detectable effect, `mde`, is the smallest that the test finds four times in five.
# We work with logarithms, so that an effect is a percentage in a city of any size. `reps=40`
# keeps this page quick; for a real plan leave it out.

# %%
formula = "log(sales) ~ 1 | city + day"
print(pt.power(formula, history, n_treated=3, n_post=14, windows=10, reps=40))

# %% [markdown]
# ## Choose better ones
#
# City 1 has the head office, so it stays out. The budget covers 8 to 12% of sales.

# %%
pick = pt.choose_units(
    formula, history, n_treated=3, n_post=14, exclude=["City 1"], share=(0.08, 0.12), reps=40
)
print(pick)
pick.plot()

# %% [markdown]
# Each point is a rehearsal: the test, run on two past weeks in which nothing happened. The
# intervals should include zero. The dashed lines mark the effect that the test can detect, which
# is smaller than with random cities.
#
# ## Run the test
#
# The campaign runs in the last 14 days, and raises sales by 5%.

# %%
data["campaign"] = data["city"].isin(pick.units) & (data["day"] >= days[98])
extra = 0.05 * data["sales"] * data["campaign"]
data["sales"] += extra

result = pt.adaptive("log(sales) ~ campaign | city + day", data, reps=40)
print(result.lift())
print(f"The true total is {extra.sum():,.0f}.")
result.plot("gap")

# %% [markdown]
# `percent` is the lift, and `total` the extra sales. Both are for these three cities, which were
# chosen and not drawn at random. `result.report("campaign.html")` would put the finding and its
# checks on one page.

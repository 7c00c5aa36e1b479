# %% [markdown]
# # On-and-off treatment and seasonal weights, from an xarray Dataset
#
# Twenty generated shops have five years of monthly sales, and each shop has a seasonal pattern
# of its own. Three of them run two promotions, which raise sales by exactly 2.

# %%
import numpy as np
import pandas as pd
import xarray as xr

import panel_trop as pt

rng = np.random.default_rng(0)
months = pd.date_range("2020-01-01", periods=60, freq="MS")
promotion = np.zeros((20, 60), bool)
for shop, start in enumerate((18, 22, 27)):
    promotion[shop, start : start + 3] = promotion[shop, start + 17 : start + 19] = True
seasons = np.tile(rng.normal(0, 2, (20, 12)), 5)
sales = rng.normal(50, 5, (20, 1)) + seasons + rng.normal(0, 0.5, (20, 60)) + 2 * promotion

shops = xr.Dataset(
    {"sales": (("shop", "month"), sales), "promotion": (("shop", "month"), promotion)},
    {"shop": [f"Shop {k + 1:02}" for k in range(20)], "month": months},
)
formula = "sales ~ promotion | shop + month"
shops.trop.panel(formula).plot()

# %% [markdown]
# ## Tell the estimator about the season
#
# The default time weights favour neighbouring months. Here the best guide to a July is another
# July, which is what `pt.seasonal(12)` says. The cross-validated error shows which is better.

# %%
default = shops.trop.fit(formula, reps=50)
seasonal = shops.trop.fit(formula, reps=50, time_distance=pt.seasonal(12))
print(pt.compare({"Default": default, "Seasonal": seasonal}).summary)
for result in (default, seasonal):
    print(f"Cross-validated RMSE: {result.diagnostics()['cv_rmse']:.2f}")

# %% [markdown]
# ## What a prediction rests on
#
# These are the months behind the first shop's first promotion month. That month itself has
# a weight, through the other shops. The months after a promotion count as untreated, so the
# method assumes that the effect ends with it.

# %%
print(seasonal.weights("Shop 01", "2021-07-01").time.nlargest(5))
seasonal.plot("gap")

# %% [markdown]
# ## Back to xarray
#
# The result goes back to xarray, and from there to netCDF with `.to_netcdf(path)`.

# %%
print(seasonal.to_xarray()["effect"].mean("time").dropna("unit").to_series())

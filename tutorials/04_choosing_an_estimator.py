# %% [markdown]
# # Which estimator suits my data?
#
# No estimator wins everywhere. Three checks show what works on one panel, here Proposition 99.
# None of them looks at a treated outcome, so the choice cannot chase a result.

# %%
import panel_trop as pt

data = pt.datasets.load_prop99()
formula = "packs ~ treated | state + year"

# %% [markdown]
# First: are two-way fixed effects enough? If one more factor removes much of the out-of-sample
# error (`decrease`), trends are not parallel, and difference in differences is at risk.

# %%
print(pt.diagnose(formula, data).round(2))

# %% [markdown]
# Second: simulate panels like this one, and give California's path to a random state. The true
# effect is known, so every error is too. Differences within about two Monte Carlo errors
# (`rmse_mcse`) mean little; use more `reps` than this for a paper.

# %%
design = pt.calibrate(formula, data)
print(design.describe().round(3))
study = design.run(reps=200, estimators=["trop", "pooled", "sdid", "sc", "did"])
print(study)
study.plot()

# %% [markdown]
# The joint method is precise if the effect is constant. Plant one that grows to see its price.

# %%
growing = design.replace(effect=1.0, effect_shape="growing")
print(growing.run(reps=100, estimators=["pooled", "joint"]).table[["rmse", "bias"]].round(3))

# %% [markdown]
# Third: drop the model. Hide the last twelve years of each real control in turn, and predict
# them. `retune=False` tunes once, on the earlier years, which is much faster.

# %%
print(pt.backtest(formula, data, retune=False))

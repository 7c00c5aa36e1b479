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
# ## Are trends parallel?
#
# Difference in differences has only state and year effects. If adding one interactive factor
# removes much of its error on hidden observations (`decrease`), parallel trends are in doubt.

# %%
print(pt.diagnose(formula, data).round(2))

# %% [markdown]
# ## Who wins in a simulation?
#
# Simulate panels like this one, and give California's path to a random state. The true
# effect is known, so every error is too. Differences within about two Monte Carlo errors
# (`rmse_mcse`) mean little; use more `reps` than this for a paper.

# %%
design = pt.calibrate(formula, data)
print(design.describe().round(3))
study = design.run(reps=100, estimators=["trop", "adaptive", "sdid", "sc", "did"])
print(study.table[["rmse", "rmse_mcse", "bias"]])
study.plot()

# %% [markdown]
# TROP's joint method assumes a constant effect. Plant one that grows to see its bias.

# %%
growing = design.replace(effect=1.0, effect_shape="growing")
print(growing.run(reps=100, estimators=["pooled", "joint"]).table[["rmse", "bias"]].round(3))

# %% [markdown]
# ## Who wins on the real controls?
#
# Now drop the model. Hide the last twelve years of each real control in turn, and
# predict them. `retune=False` tunes once, on the earlier years, which is much faster.

# %%
study = pt.backtest(formula, data, estimators=["trop", "adaptive", "sdid", "did"], retune=False)
print(study.table[["rmse", "rmse_mcse", "bias"]])

# %% [markdown]
# # Staggered adoption, covariates and an event study
#
# Between 2006 and 2010, 21 states widened the right to use lethal force in self-defence.
# Did homicides change? The data are from Cheng and Hoekstra (2013).

# %%
import panel_trop as pt

data = pt.datasets.load_castle()
formula = "l_homicide ~ post + unemployrt + poverty | state + year"
pt.Panel.from_formula(formula, data).plot()

# %% [markdown]
# ## The ATT
#
# The first term after `~` is the treatment, and the others are covariates. Staggering needs no
# option: each treated observation is imputed from untreated ones, so effects may be heterogeneous.
# With 21 treated states the standard errors come from the bootstrap.

# %%
result = pt.trop(formula, data)
print(result.summary)

# %% [markdown]
# ## The event study
#
# The rows below zero are leads: years that are predicted as if the laws had come three years
# earlier. If the model is right and nobody anticipated the laws, they are zero up to noise.

# %%
print(result.event_study(leads=3).round(3))
print(result.pretrend_test(leads=3))
result.plot("event_study", leads=3)

# %% [markdown]
# ## Heterogeneous effects by cohort
#
# A cohort is the states that adopted in one year. Most have fewer than five, too few for the
# bootstrap, so their standard errors come from the studentized placebo.

# %%
cohorts = result.effects(by="cohort")
print(cohorts.assign(inference=cohorts.attrs["cov_type"]).round(3))

# %% [markdown]
# ## Weighting by population
#
# The average so far counts each state and year once. Weighted by population it is the effect
# on the average resident, and large states count for more among the controls too.

# %%
weighted = pt.trop(formula, data, weights="popwt")
print(pt.compare({"Equal weights": result, "By population": weighted}).summary)

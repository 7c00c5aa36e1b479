"""Standard errors for any weighted average of a fit's effects.

Every ``cov_type`` draws the effect of each treated cell R times. A statistic (the ATT, the effect
at an event time, a cohort's) is an average of cells, so its draws are that average of theirs, and
its standard error is their root mean square about their centre. The draws are run once for a fit.

How the default standard error is made
--------------------------------------
1. `clusters.treatment_groups` sorts the clusters into treated ones and controls. Without
   ``cluster``, each unit is a cluster. `clusters.sample_sizes` counts those behind a statistic.
2. `variance.choose` resolves ``"auto"``. As a rule it is the bootstrap from five treated clusters
   on. With fewer, with a few that carry most of the weight, or with ``relative=True``, it is the
   studentized placebo.
3. The `method.Method` of that name makes the `draws.Draws`:

   - `bootstrap.Bootstrap` resamples treated and other clusters separately, and refits at the
     fit's own hyperparameters (`method.Refitting`).
   - `studentized.Studentized` predicts each control from the others over the treated periods
     (`prediction_errors.left_out`). It gives each treated unit a control's errors, times the
     ratio of their noise before treatment (`prediction_errors.noise`).

4. `Method.deviations` averages the cells of each draw (`draws.Averages`), and returns the
   deviations with their degrees of freedom. The bootstrap corrects for few effective clusters,
   and the studentized placebo for errors that treated units share (`dependence`).
5. `variance.VarianceEstimator.standard_errors` takes the root mean square, and adds the error of
   the covariates' slopes where the draws do not show it (`slopes`). A standard error that cannot
   be known is NaN, with a warning that says why.
6. `covariance.covariance` puts the ATT and the slopes in one matrix, and `intervals` makes
   t intervals and p-values.

`placebo.PlainPlacebo` and `bootstrap.Jackknife` run on request. `pairing` gives the correlation of
statistics from different fits.

In the shapes of arrays, N counts units, T periods, C targets (the treated cells whose effects are
estimated, in row-major order), R draws, G statistics and K covariates.
"""

"""Bootstrap, placebo and jackknife, written once for every estimator."""

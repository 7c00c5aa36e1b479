"""Estimators on unlabelled samples: TROP and the synthetic-control family."""

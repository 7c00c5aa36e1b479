"""Tune, fit and test, written once; the options; what a fit holds."""

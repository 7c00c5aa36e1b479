"""Calibrated designs, backtests, and studies that compare estimators on the same draws."""

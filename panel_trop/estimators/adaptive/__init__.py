"""Adaptive weights: time and unit weights whose shapes are learnt from the controls."""

"""Periods as spans of time, and dates of adoption among them."""

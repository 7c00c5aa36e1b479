"""Summaries, tables, plots and the report, written once for one result or many."""

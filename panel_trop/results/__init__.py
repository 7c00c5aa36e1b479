"""The result object, and what is read from it: effects, tables and plots."""

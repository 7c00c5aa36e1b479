"""Before a study runs: its power, and which units to treat."""

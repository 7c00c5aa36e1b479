"""The same sweeps on eight problems at once, in single precision, for tuning and quick draws."""

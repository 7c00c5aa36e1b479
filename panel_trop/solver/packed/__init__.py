"""The same sweeps on eight problems at once, in single precision, where a loose fit will do."""

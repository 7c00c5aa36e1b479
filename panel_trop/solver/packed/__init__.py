"""The same sweeps on eight problems at once, in single precision, to score candidates."""

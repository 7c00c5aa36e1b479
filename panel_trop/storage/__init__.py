"""Results in files. FORMAT.md is the format, which later versions must open."""

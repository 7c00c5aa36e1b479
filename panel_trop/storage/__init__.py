"""Results in files. docs/reference/files.md is the format, which later versions must open."""

"""What every layer shares: threads, progress, limits, checks of arguments and array helpers."""

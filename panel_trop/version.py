"""The release, which every saved file records."""

__version__ = "0.4.0"

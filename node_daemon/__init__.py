"""One node of a self-regulating random walk: its command line, its config and its errors."""

__version__ = "0.3.0"

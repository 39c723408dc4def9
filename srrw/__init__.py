"""An emulator and deployable runtime for self-regulating random walks."""

__version__ = "0.1.0"

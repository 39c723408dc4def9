"""Unnamed traps, silent traps, and the search for faults."""

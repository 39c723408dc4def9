"""The stepped model in numba: its arrays, its step, and whole runs of it."""

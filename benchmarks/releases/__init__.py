"""Benchmarks that run a release and this checkout side by side."""

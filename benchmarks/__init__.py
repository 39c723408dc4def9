"""Measurements too slow or too dependent on the machine for the tests. See docs/benchmarks.md."""

"""Benchmarks that run for a long time, under faults."""

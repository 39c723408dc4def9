"""Benchmarks of networks that stall, and of those with a broker on each host."""

"""What the benchmarks share: commands, graphs, baselines and tables."""

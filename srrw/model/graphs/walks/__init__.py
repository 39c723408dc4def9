"""The mathematics of walks other than the simple one on a fixed, undirected graph."""

"""Rows of cells, from whatever file, and the evidence for the graph that they hold."""

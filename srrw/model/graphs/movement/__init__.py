"""Nodes that move, and the trace that their range gives them."""

"""Graphs: the one in-memory form, and the ways to get one."""

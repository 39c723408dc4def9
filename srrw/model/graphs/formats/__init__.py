"""A parser for each format. It gives a `Draft`, or raises `InputError`, with the line if known."""

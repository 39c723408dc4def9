"""One file for each command of `srrw`, named after it."""

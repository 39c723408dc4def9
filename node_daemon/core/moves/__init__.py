"""A move: where a token goes, and what the link there does to it."""

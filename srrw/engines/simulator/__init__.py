"""The same process without a network."""

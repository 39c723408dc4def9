"""Scenarios: what a user writes, and the checked model that the rest of the lab reads."""

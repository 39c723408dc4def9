"""Certifying a scenario: what theory says of it, and what simulation shows."""

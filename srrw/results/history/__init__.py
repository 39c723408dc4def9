"""Every token's life: where it came from, where it went, and what ended it."""

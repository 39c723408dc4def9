"""What can be said of a scenario before it runs. docs/theory.md has the mathematics."""

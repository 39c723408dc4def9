"""What a sweep compares, as a table and as a figure."""

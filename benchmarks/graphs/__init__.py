"""Reading graphs, and walking on traces."""

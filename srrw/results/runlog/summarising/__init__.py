"""The summary of a run, with its recoveries, its notes and its flaws."""

"""A page that shows a network: live, where it can also send faults, or as a replay of a run."""

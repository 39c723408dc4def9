"""Time at a free-running node: slots, the pace, stalls, ages and idle steps."""

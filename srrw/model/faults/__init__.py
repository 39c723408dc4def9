"""Faults: their kinds, and how every engine admits, schedules and carries them out. No I/O."""

"""The monitor: it conducts a lockstep run, or listens to a free-running network."""

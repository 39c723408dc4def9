"""`srrw sweep`: a grid of scenarios, run in local processes or on a cluster."""

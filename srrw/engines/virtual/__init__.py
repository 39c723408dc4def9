"""Free mode in virtual time: the production cores on a simulated clock, network and broker."""

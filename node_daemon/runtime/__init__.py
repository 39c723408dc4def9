"""What runs the core on a broker: the two daemons, their process, health and payload threads."""

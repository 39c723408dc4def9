"""A whole network on one machine: a broker, processes of node daemons, and the monitor."""

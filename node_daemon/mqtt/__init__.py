"""The connection to a broker: its address, two clients behind one interface, and reconnecting."""

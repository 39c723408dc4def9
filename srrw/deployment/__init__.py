"""Real networks: bundles for hosts and containers, and the monitor that watches them."""

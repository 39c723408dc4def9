"""The loss, latency and bandwidth of a graph's links."""

"""Configurations for MQTT brokers, and a local broker to start for a run."""

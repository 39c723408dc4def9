"""Configurations for MQTT brokers, and a broker of one's own on this machine."""

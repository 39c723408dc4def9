"""The connection to a broker: its address, the MQTT client, and reconnecting."""

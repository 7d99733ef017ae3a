"""The port on an MQTT broker."""

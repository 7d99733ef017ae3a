"""The running port: clock, HTTP, MQTT and metrics around the core."""

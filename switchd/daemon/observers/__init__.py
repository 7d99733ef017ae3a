"""What watches the engine without changing it: status, metrics, events and the recording."""

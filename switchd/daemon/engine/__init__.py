"""The port on a clock. It does no I/O, and knows nothing of any transport."""

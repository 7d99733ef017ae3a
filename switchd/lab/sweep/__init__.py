"""A grid of schedulers, traffic, loads and seeds."""

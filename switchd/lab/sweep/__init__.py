"""A grid of schedulers, traffic, loads, bandwidths and seeds."""

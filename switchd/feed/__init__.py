"""A client that sends traffic to a running port, paced by that port's clock."""

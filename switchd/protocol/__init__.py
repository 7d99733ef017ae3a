"""What the daemon and its clients share: packet JSON, errors, limits, topics and addresses."""

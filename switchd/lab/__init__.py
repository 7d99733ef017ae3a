"""Offline experiments on the port."""

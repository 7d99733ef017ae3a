"""Packet captures as traces."""

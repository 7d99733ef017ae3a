"""Recordings of a live port: their format, and their arrivals as traffic."""

from switchd.traffic.recording.arrivals import arrivals_of
from switchd.traffic.recording.format import FORMAT, read_recording

__all__ = ["FORMAT", "arrivals_of", "read_recording"]

"""Traces as people save them: CSV, TSV and JSON Lines."""

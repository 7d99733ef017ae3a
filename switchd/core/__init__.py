"""The model: no I/O, no wall clock, no asyncio."""

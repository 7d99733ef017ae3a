"""Long runs with faults: python -m benchmarks.soak [--packets N] [RUN ...]."""

"""Long runs with faults: python -m benchmarks.soak [SECONDS [NAME]]."""

"""Traffic: traces, their readers and writers, and generated workloads."""

"""Coverage-guided fuzzing of the parsers that switchd has of its own."""

"""Lower-bound games, played for real against a scheduler."""

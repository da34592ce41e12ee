"""Finding the modes, and studying the tails."""

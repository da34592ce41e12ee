"""The log likelihood of one row, as a user types it, and its sum over rows."""

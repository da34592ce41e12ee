"""The answer without each sub-posterior in turn, from the finished job. No draw depends on it."""

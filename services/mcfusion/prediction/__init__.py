"""Predictions for new rows, from a result alone."""

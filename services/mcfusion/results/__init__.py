"""Saving and exporting results. Internal."""

"""Saving, exporting and comparing results. Internal."""

"""Checks for tables of studies that can be read, but may not mean what they say."""

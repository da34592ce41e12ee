"""Regressions with group effects, which each owner integrates out of its own groups."""

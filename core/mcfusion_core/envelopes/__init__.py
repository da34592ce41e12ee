"""Exact draws from regressions by rejection, built from the bounds that owners send."""

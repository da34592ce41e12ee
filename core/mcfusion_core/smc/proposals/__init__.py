"""Importance proposals that are fitted to the product."""

"""Exact draws from a product of sub-posteriors."""

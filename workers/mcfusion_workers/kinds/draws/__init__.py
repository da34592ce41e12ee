"""Supplied draws: reading them, thinning them and fitting a density to them."""

"""Resampling and tempering, and the choice between them."""

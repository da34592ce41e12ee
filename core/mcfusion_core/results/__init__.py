"""The result document, and the figures in it."""

"""The coordinator's side of a regression. It sees only the owners' replies."""

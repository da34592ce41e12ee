"""The `studies` kind: a meta-analysis."""

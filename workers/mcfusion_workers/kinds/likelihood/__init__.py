"""The `likelihood` kind: a typed expression for the log likelihood of one row."""

"""The job document: its schema, and reading one with errors that name the field."""

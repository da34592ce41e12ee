"""Checking the submitted jobs, and running them in turn."""

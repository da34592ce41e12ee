"""Exact draws from sites that publish a bound on their likelihood, and then only flip coins."""

"""The connection to Ray, and the actors that run a job on it."""

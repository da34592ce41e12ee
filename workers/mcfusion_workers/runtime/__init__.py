"""The worker actor, the Ray executor, the wire format and start-up."""

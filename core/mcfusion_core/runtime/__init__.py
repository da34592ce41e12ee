"""The executor, the sampler interface, events and random streams."""

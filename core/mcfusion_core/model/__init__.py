"""Sub-posteriors, what they can do, and their product."""

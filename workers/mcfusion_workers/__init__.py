"""The actors that own sub-posteriors, and the reading of their data. Internal."""

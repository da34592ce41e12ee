"""The `numpyro` and `pymc` kinds: a model in a probabilistic programming library, on tables."""

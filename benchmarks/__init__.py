"""`python -m benchmarks [TABLE...]` measures and writes the figures in the docs and README."""

"""`python -m benchmarks [TABLE...]` measures the figures in docs/benchmarks.md, and writes them."""

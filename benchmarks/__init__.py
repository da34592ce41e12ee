"""Every figure in docs/benchmarks.md. `python -m benchmarks [TABLE...]` measures and writes them."""

"""Benchmarks against real peers. `python -m benchmarks` runs them all."""

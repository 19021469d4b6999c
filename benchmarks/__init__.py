"""Benchmarks: run ``python -m benchmarks --help`` from the top of the checkout."""

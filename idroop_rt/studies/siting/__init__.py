"""Choosing the best buses for a number of equal inverters."""

"""The base of every per-unit quantity, whatever a network's own base is."""

BASE_MVA = 100.0

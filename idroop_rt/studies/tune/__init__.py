"""Choosing the gains of a scenario's controller, by analysis."""

"""Governors. ``linear.py`` and ``droop.py`` serve the linear and AC models, and the others the detailed one."""

"""The live dashboard: an observer in a process of its own, which serves one local page."""

"""The agent process. It imports neither numpy nor pandapower."""
